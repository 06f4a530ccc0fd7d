"""A text in one model's numbering (`Dataset`), the batches cut from it (`Batch`), and lookups of a table's rows.

Shapes: a text has S sentences and T word types. A batch has B sentences. N counts the tokens of either.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from chaintag import progress
from chaintag.compiled import Kernels, with_kernel
from chaintag.corpora.counts import WordCounts
from chaintag.corpora.text import TokenTable
from chaintag.devices import usable_kernels
from chaintag.trellis import Packing

T = TypeVar("T")


class Dataset:
    """A text in one model's numbering, with the compiled `kernels` of the job that it is part of.

    With a `closed_vocabulary`, a generative model takes all unknown words for the one event OOV.
    That gives proper probabilities. Tagging does better by also looking at their spelling.
    """

    def __init__(
        self,
        text: TokenTable,
        counts: WordCounts,
        device: torch.device,
        closed_vocabulary: bool = False,
        kernels: Kernels = None,
    ) -> None:
        self.kernels = kernels
        self.text = text
        self.as_written = text  # before the model changed any words for looking them up
        self.counts = counts
        self.device = device
        self.closed_vocabulary = closed_vocabulary
        self.is_counted = False  # whether these are the training tokens, which the `counts` include
        self._cache: dict[Hashable, Any] = {}

    @cached_property
    def weights(self) -> np.ndarray:
        """(S,) the weight of each sentence in training."""
        return np.ones(len(self.text), np.float32)

    @cached_property
    def word_ids(self) -> np.ndarray:
        """(T,) the model's number for each of the text's types."""
        return self.counts.word_ids(self.text.forms)

    @property
    def words(self) -> np.ndarray:
        """(N,) each token's word, in the model's numbering."""
        return self.word_ids[self.text.words]

    @cached_property
    def tags(self) -> np.ndarray:
        """(N,) each token's given tag in the model's numbering, or NO_TAG."""
        return self.counts.tag_ids(self.text)

    def tau(self, tokens: np.ndarray) -> np.ndarray:
        """The tags that the text leaves possible for these tokens, in either form of τ (see corpora/tags.py)."""
        tags, sets = self.tags[tokens], self.text.sets
        return sets.select(tokens).narrow(tags, self.counts.tags) if sets else tags

    def cached(self, compute: Callable[..., T], *arguments: Hashable) -> T:
        """The result of `compute(self, *arguments)`, worked out once however many batches ask.

        The training dataset outlives a step, so a result for it must not depend on trained values.
        """
        key = compute, arguments
        if key not in self._cache:
            self._cache[key] = compute(self, *arguments)
        return self._cache[key]

    def batches(self, size: int, sentences: np.ndarray | None = None) -> Iterator[Batch]:
        """Cut all the sentences, or those given, into batches of about `size` tokens with padding, longest first."""
        lengths = self.text.lengths
        if sentences is None:
            sentences = np.arange(len(lengths))
        for group in group_by_length(lengths[sentences], size):
            yield Batch(self, sentences[group])

    def batches_with_progress(self, size: int, sentences: np.ndarray | None = None) -> Iterator[Batch]:
        """The same as `batches`, with a progress bar if they turn out to be slow."""
        tokens = int((self.text.lengths if sentences is None else self.text.lengths[sentences]).sum())
        with progress.stage(f"Tagging {tokens:,} tokens", tokens, "token") as stage:
            for batch in self.batches(size, sentences):
                yield batch
                stage.advance(len(batch.tokens))

    def split_long_sentences(self, longest: int, piece: int) -> Dataset:
        """This dataset, with each sentence of over `longest` tokens cut into pieces of about `piece`."""
        lengths = self.text.lengths
        pieces = self.text.piece_counts(longest, piece)  # (S,)
        nth = np.arange(pieces.sum()) - np.repeat(pieces.cumsum() - pieces, pieces)
        shortest, longer_pieces = (np.repeat(each, pieces) for each in np.divmod(lengths, pieces))
        text = replace(self.text, lengths=shortest + (nth < longer_pieces))
        data = Dataset(text, self.counts, self.device, self.closed_vocabulary, self.kernels)
        data.is_counted = self.is_counted
        data.weights = np.repeat(self.weights, pieces)
        return data

    def whole(self) -> Batch:
        """All sentences as one batch, in their own order."""
        return Batch(self, np.arange(len(self.text)))


class Batch:
    """B sentences with N tokens. Everything of length N is in packed order."""

    def __init__(self, data: Dataset, sentences: np.ndarray) -> None:
        self.data = data
        self.sentences = sentences  # (B,) indices of the text's sentences
        self.packing = Packing(data.text.lengths[sentences], data.device, data.kernels)
        self.kernels = data.kernels
        self.tokens = self.packing.locate(data.text.offsets[sentences])  # (N,) indices of the text's tokens
        self.types = data.text.words[self.tokens]  # (N,) in the text's numbering
        self.shared: dict[str, Any] | None = None  # work that one column's model does for all
        self.log_tables: Sequence[Tensor] | None = None  # an HMM's log A and log B, if training differentiates by them
        self.keeps_gradients = False  # whether a backward pass is to add to the gradients of log_A and log_B

    def for_columns(self, datasets: Sequence[Dataset]) -> list[Batch]:
        """This batch as each column's model numbers it, given their `datasets`."""
        batches = [copy.copy(self) for _ in datasets]
        shared: dict[str, Any] = {}
        for batch, data in zip(batches, datasets, strict=True):
            batch.data, batch.shared = data, shared
            for cached in ("words", "tau"):
                vars(batch).pop(cached, None)
        return batches

    @cached_property
    def words(self) -> np.ndarray:
        """(N,) each token's word, in the model's numbering."""
        return self.data.word_ids[self.types]

    @property
    def spellings(self) -> list[str]:
        """(N,) each token's word as a string, whether or not it is in the vocabulary."""
        forms = self.data.text.forms
        return [forms[word_type] for word_type in self.types.tolist()]

    def rows_of_words(self, table: Tensor) -> Tensor:
        """(N, K) `table[self.words]`, for a table (V, K) with a row for each word."""
        return rows_of(table, self.words, self.kernels)

    @property
    def has_tags(self) -> Tensor:
        """(B,) whether anything is known of each sentence's tags."""
        return self.tensor(~self.data.text.raw[self.sentences])

    @cached_property
    def tau(self) -> Tensor:
        """(N,) the given tags or NO_TAG, or (N, K) if some tokens are given sets."""
        return self.tensor(self.data.tau(self.tokens))

    @property
    def weights(self) -> Tensor:
        """(B,) the weight of each sentence."""
        return self.tensor(self.data.weights[self.sentences])

    def tensor(self, array: np.ndarray) -> Tensor:
        """The array, on the model's device."""
        return torch.from_numpy(array).to(self.data.device)


def group_by_length(lengths: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Yield indices into `lengths`, longest first, in groups that hold about `size` items once padded."""
    waiting = np.argsort(-lengths, kind="stable")
    while len(waiting):
        longest = max(1, int(lengths[waiting[0]]))
        count = max(1, size // longest)
        yield waiting[:count]
        waiting = waiting[count:]


# Looking up rows of a dense table, with gradients that are summed in a fixed order.


def rows_of(table: Tensor, rows: np.ndarray, kernels: Kernels = None) -> Tensor:
    """table[rows], for `rows` (n,)."""
    if table.requires_grad and usable_kernels(kernels, table):
        return _CompiledRowSums.apply(table, rows.reshape(-1, 1), kernels)
    return table.index_select(0, torch.from_numpy(rows).to(table.device))


def sums_of_rows(table: Tensor, rows: np.ndarray, kernels: Kernels = None) -> Tensor:
    """table[rows].sum(1), for `rows` (n, F)."""
    kernels = usable_kernels(kernels, table)
    if kernels and table.requires_grad:
        return _CompiledRowSums.apply(table, rows, kernels)
    return _sum_rows(kernels, table, rows)


class _CompiledRowSums(torch.autograd.Function):
    """`sums_of_rows` with a compiled gradient, since torch's gradient takes longer than forward-backward does."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, rows: np.ndarray, kernels: Kernels) -> Tensor:
        ctx.shape, ctx.rows, ctx.kernels = table.shape, np.ascontiguousarray(rows, np.int32), kernels
        return _sum_rows(kernels, table, ctx.rows)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        sums = np.zeros(ctx.shape, np.float32)
        _add_to_rows(ctx.kernels, sums, ctx.rows, gradient.contiguous().numpy())
        return torch.from_numpy(sums), None, None


def _sum_rows_compiled(kernels: Kernels, table: Tensor, rows: np.ndarray) -> Tensor:
    return torch.from_numpy(kernels.sum_rows(table.detach().contiguous().numpy(), np.ascontiguousarray(rows, np.int32)))


@with_kernel(_sum_rows_compiled)
def _sum_rows(table: Tensor, rows: np.ndarray) -> Tensor:
    return torch.nn.functional.embedding_bag(torch.from_numpy(rows).to(table.device), table, mode="sum")


@with_kernel(lambda kernels, table, rows, values: kernels.add_to_rows(table, rows, values))
def _add_to_rows(table: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """Add each of `values` (n, width) to all of its `rows` (n, F) of the table."""
    np.add.at(table, rows, values[:, None])

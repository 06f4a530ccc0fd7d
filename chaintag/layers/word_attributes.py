"""A learned linear map from a word's attributes to some numbers: Θ · w in equation 17."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.corpora.word_counts import OOV, WordCounts
from chaintag.errors import ChaintagError
from chaintag.layers.lexicon import Lexicon
from chaintag.layers.parameters import parameter
from chaintag.trellis import NO_TAG


class WordAttributes(nn.Module):
    """Maps a word to `width` numbers. Each block of attributes has its own part of Θ, or None if it is not used:

        own        (V, width)       the word's identity, if `own`
        theta      (D, width)       its vector in the lexicon
        shift      (V, D)           a learned change to that vector, if `finetune`
        by_count   (1 + K, width)   its log counts, in all and with each tag, if `problex` (section C.2)

    In training, rare words stand in for OOV at random, so that its row is trained too: a word with n
    tagged tokens with probability `forget` / (`forget` + n), or by default half the words seen once.
    """

    def __init__(
        self,
        counts: WordCounts,
        width: int,
        lexicon: Lexicon | None,
        *,
        finetune: bool,
        problex: bool,
        own: bool = True,
        std: float = 0.0,
        forget: float | None = None,
    ) -> None:
        super().__init__()
        if finetune and (lexicon is None or lexicon.vectors.is_sparse):
            raise ChaintagError("--finetune needs word embeddings to tune; give --lexicon")
        self.counts = counts
        self.lexicon = lexicon
        self._forget = forget

        v = len(counts.words)
        has_own = own and not (lexicon and lexicon.exclusive)
        self.own = parameter(v, width, std=std) if has_own else None
        self.theta = parameter(lexicon.dim, width, std=std) if lexicon else None
        self.shift = parameter(v, lexicon.dim) if lexicon and finetune else None
        self.by_count = parameter(1 + len(counts.tags), width, std=std / 4) if problex else None

    def forward(self, batch: Batch, trust_all: bool = False) -> Tensor:
        """(N, width) each token's numbers in a discriminative model, where a word never tagged has no trained row."""
        stand_ins = batch.tensor(self._stand_ins(batch.words, trust_all))
        blocks = []
        if self.own is not None:
            blocks.append(_rows(self.own, stand_ins))
        if self.lexicon:
            blocks.append(self._from_vectors(batch.data.cached(self._lexicon_rows)[batch.types], stand_ins))
        if self.by_count is not None:
            counts = self.counts.as_attributes(batch.words)
            if self.training:
                _leave_token_out(counts, batch.data.tags[batch.tokens])
            blocks.append(self._from_counts(counts))
        return _total(blocks)

    def table(self) -> Tensor:
        """(V, width) the numbers of every word of the vocabulary, as a generative model uses them."""
        return _total(self._table_blocks(self.own, None))

    def table_without_own(self) -> Tensor | float:
        blocks = self._table_blocks(None, None)
        return _total(blocks) if blocks else 0.0

    def table_as_used(self, trust_all: bool) -> Tensor:
        """(V, width) what `forward` gives each word of the vocabulary, outside training."""
        stand_ins = self._stand_ins(np.arange(len(self.counts.words)), trust_all)
        words = torch.from_numpy(stand_ins).to(next(self.parameters()).device)
        return _total(self._table_blocks(None if self.own is None else self.own[words], words))

    def gain_of_unknown_words(self, batch: Batch) -> Tensor:
        """(N, width) what an unknown word's own vector adds to OOV's row of `table`; 0 for other words.

        It is 0 for all words where the vocabulary is closed, since probabilities must sum to 1.
        """
        assert self.lexicon and self.theta is not None
        if batch.data.closed_vocabulary:
            return self.theta.new_zeros(())
        of_word = self.lexicon.project(batch.data.cached(self._lexicon_rows)[batch.types], self.theta)
        of_oov = self.lexicon.project(self.vocabulary_rows[[OOV]], self.theta)
        is_unknown = batch.tensor(batch.words == OOV)
        return (of_word - of_oov).where(is_unknown[:, None], 0)

    @cached_property
    def vocabulary_rows(self) -> np.ndarray:
        """(V,) each word's row of the lexicon. OOV has the row that any word outside the lexicon has."""
        assert self.lexicon
        return self.lexicon.vocabulary_rows(self.counts)

    def _stand_ins(self, words: np.ndarray, trust_all: bool) -> np.ndarray:
        """The word whose row each word uses: itself, or else OOV."""
        times_tagged = self.counts.times_tagged[words]
        trusted = (times_tagged > 0) | trust_all
        if self.training:
            if self._forget is None:
                chance = np.where(times_tagged == 1, 0.5, 0)
            else:
                chance = self._forget / (self._forget + times_tagged)
            trusted &= torch.rand(len(words), device="cpu").numpy() >= chance
        return np.where(trusted, words, OOV)

    def _table_blocks(self, own: Tensor | None, stand_ins: Tensor | None) -> list[Tensor]:
        blocks = [] if own is None else [own]
        if self.lexicon:
            blocks.append(self._from_vectors(self.vocabulary_rows, stand_ins))
        if self.by_count is not None:
            blocks.append(self._from_counts(self.counts.as_attributes(np.arange(len(self.counts.words)))))
        return blocks

    def _lexicon_rows(self, data: Dataset) -> np.ndarray:
        assert self.lexicon
        return self.lexicon.rows(data.text.forms)

    def _from_vectors(self, lexicon_rows: np.ndarray, words: Tensor | None) -> Tensor:
        """The block from the lexicon's vectors. `words` choose the shifts, and None is the whole vocabulary."""
        assert self.lexicon and self.theta is not None
        fixed = self.lexicon.project(lexicon_rows, self.theta)
        if self.shift is None:
            return fixed
        shifts = self.shift if words is None else _rows(self.shift, words)
        return fixed + shifts @ self.theta

    def _from_counts(self, counts: np.ndarray) -> Tensor:
        assert self.by_count is not None
        return torch.from_numpy(counts).to(self.by_count).clamp(min=0).log1p() @ self.by_count


def _leave_token_out(counts: np.ndarray, tags: np.ndarray) -> None:
    """Take each token out of its word's `counts` (N, 1 + K), since a token of new text will not be in them either."""
    in_all, by_tag = counts[:, 0], counts[:, 1:]
    tagged = tags != NO_TAG
    in_all -= 1
    by_tag[tagged, tags[tagged]] -= 1


def _total(blocks: list[Tensor]) -> Tensor:
    return sum(blocks[1:], start=blocks[0])


def _rows(table: Tensor, words: Tensor) -> Tensor:
    """table[words], with a gradient for those rows alone, except on MPS, which lacks sparse tensors."""
    return nn.functional.embedding(words, table, sparse=not table.is_mps)

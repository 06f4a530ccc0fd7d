"""Word attributes (handout, section C): one-hot, embeddings, log counts and affixes."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import ChaintagError
from chaintag.batches import Batch, Dataset
from chaintag.census import OOV, Census
from chaintag.checked import checked
from chaintag.files import StrPath
from chaintag.formats import read_vectors
from chaintag.memory import parameter
from chaintag.settings import Settings
from chaintag.text import BOS_WORD, EOS_WORD, OOV_WORD, lookup_forms
from corpus import TaggedCorpus, Word
from integerize import Integerizer

__all__ = ["Lexicon", "build_lexicon"]

_LARGEST_DENSE = 2**22  # entries of one-hot or affix columns


@checked
def build_lexicon(
    corpus: TaggedCorpus,
    one_hot: bool = False,
    embeddings_file: StrPath | None = None,
    log_counts: bool = False,
    affixes: bool = False,
) -> Tensor:
    """A row of attributes for each word of `corpus.vocab`, with the columns asked for, in that order.

    `log_counts` are log(1 + c) for the word's count with each tag, then for its frequency (C.2).
    `affixes` mark the prefixes and suffixes of 1 to 3 letters that five words share. With large
    one-hot or affix blocks, the tensor is sparse.
    """
    words = list(corpus.vocab)
    blocks = [torch.from_numpy(np.zeros((len(words), 0), np.float32))]
    if one_hot:
        blocks.append(_indicators([[i] for i in range(len(words))], len(words)))
    if embeddings_file is not None:
        lexicon = Lexicon.read(embeddings_file)
        blocks.append(lexicon.vectors[lexicon.rows(words)])
    if log_counts:
        census = Census()
        census.extend(corpus.tagset[:-2], words)
        census.count(corpus.text)
        counts = np.column_stack([census.counts, census.frequency])[census.word_ids(words)]
        counts[[word in (BOS_WORD, EOS_WORD) for word in words]] = 0
        blocks.append(torch.from_numpy(counts).log1p())
    if affixes:
        blocks.append(_affixes(words))
    matrix = torch.cat([block.to_sparse() for block in blocks], 1).coalesce()
    return matrix if sum(block.numel() for block in blocks if block.is_sparse) > _LARGEST_DENSE else matrix.to_dense()


def _affixes(words: list[Word]) -> Tensor:
    def of(word: Word) -> list[tuple[int, str]]:
        lengths = () if word in (OOV_WORD, BOS_WORD, EOS_WORD) else range(1, min(4, len(word)))
        return [affix for n in lengths for affix in ((n, word[:n]), (-n, word[-n:]))]

    counts = Counter(affix for word in words for affix in of(word))
    columns = {affix: i for i, affix in enumerate(affix for affix, count in counts.items() if count >= 5)}
    return _indicators([[columns[affix] for affix in of(word) if affix in columns] for word in words], len(columns))


def _indicators(rows: list[list[int]], width: int) -> Tensor:
    cells = torch.from_numpy(np.array([(i, j) for i, row in enumerate(rows) for j in row], np.int64).reshape(-1, 2).T)
    ones = cells.new_ones(cells.shape[1], dtype=torch.float32)
    return torch.sparse_coo_tensor(cells, ones, (len(rows), width), device="cpu", check_invariants=True)


class Lexicon:
    """A vector for any word. A model keeps the whole lexicon, so that it has vectors for words it never trained on.

    An `exclusive` lexicon is all that a model knows of a word (equation 17). Any other adds to the
    model's own parameters for each word.
    """

    def __init__(self, words: Sequence[Word], vectors: Tensor, fallback: int, exclusive: bool) -> None:
        self.vectors, self.fallback, self.exclusive = vectors, fallback, exclusive
        self._words = list(words)
        self._rows = dict(zip(reversed(words), range(len(words) - 1, -1, -1), strict=True))  # the first wins
        squares = (vectors.coalesce().values() if vectors.is_sparse else vectors).square().sum().item()
        self.scale = (len(vectors) / squares) ** 0.5 if squares else 1.0  # brings a typical vector to length 1

    @classmethod
    @checked
    def read(cls, path: StrPath, encoding: str | None = None) -> Lexicon:
        """From a file of embeddings. A word that it lacks is tried in lower case, then gets OOL, or the mean."""
        words, vectors = read_vectors(path, encoding)
        special = {"OOV": OOV_WORD, "BOS": BOS_WORD, "EOS": EOS_WORD} if "OOL" in words else {}
        forms = [special.get(form, form) for form in lookup_forms(words)]
        fallback = words.index("OOL") if special else len(words)
        matrix = vectors if special else np.vstack([vectors, vectors.mean(0)])
        return cls(forms, torch.from_numpy(matrix), fallback, exclusive=False)

    @classmethod
    def of(cls, matrix: Tensor, vocab: Integerizer[Word]) -> Lexicon | None:
        """From a row for each word of `vocab`. One-hot rows are the same as no lexicon, and give None."""
        if matrix.dim() != 2 or len(matrix) not in (len(vocab), len(vocab) - 2):
            raise ChaintagError(
                f"expected a lexicon with {len(vocab)} rows, one a word, got shape {tuple(matrix.shape)}"
            )
        matrix = matrix.detach().float().cpu()
        cells = matrix.to_sparse().coalesce()
        rows, columns = cells.indices()
        if not matrix.shape[1] or (len(rows) == len(matrix) and rows.equal(columns) and (cells.values() == 1).all()):
            return None
        fallback = vocab.index(OOV_WORD)
        return cls(vocab[: len(matrix)], matrix, len(matrix) - 1 if fallback is None else fallback, exclusive=True)

    def rows(self, forms: Sequence[Word]) -> np.ndarray:
        find, fallback = self._rows.get, self.fallback
        if self.exclusive:
            return np.array([find(form, fallback) for form in forms], np.int64)
        return np.array([find(form, find(form.lower(), fallback)) for form in forms], np.int64)

    def scaled(self, rows: np.ndarray) -> Tensor:
        """(n, D) the vectors of `rows`, on a scale that suits any lexicon."""
        return self.vectors.index_select(0, torch.from_numpy(rows).to(self.vectors.device)).to_dense() * self.scale

    def project(self, rows: np.ndarray, theta: Tensor) -> Tensor:
        """(n, width) the scaled vectors of `rows`, times `theta` (D, width)."""
        self.vectors = self.vectors.to(theta)
        if self.vectors.is_sparse:
            return torch.sparse.mm(self.vectors, theta * self.scale).index_select(
                0, torch.from_numpy(rows).to(theta.device)
            )
        return self.scaled(rows) @ theta

    def state(self) -> dict[str, Any]:
        return {
            "words": json.dumps(self._words),
            "vectors": self.vectors,
            "fallback": self.fallback,
            "exclusive": self.exclusive,
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Lexicon:
        return cls(json.loads(state["words"]), state["vectors"], state["fallback"], state["exclusive"])


class WordAttributes(nn.Module):
    """A learned linear map from a word's attributes to `width` numbers: Θ · w in equation 17.

    The attributes are the word's identity (if `own`), its lexicon vector (plus a learned shift, if
    `finetune`), and its log counts (if `problex`). Each block has its own part of Θ.
    In training, rare words stand in for OOV at random, so that its row is trained too: a word with n
    tagged tokens with probability `forget` / (`forget` + n), or by default half the words seen once.
    """

    def __init__(
        self,
        census: Census,
        width: int,
        lexicon: Lexicon | None,
        settings: Settings,
        own: bool = True,
        std: float = 0.0,
        forget: float | None = None,
    ) -> None:
        super().__init__()
        self.census, self.lexicon, self._forget = census, lexicon, forget
        size, dim = len(census.words), lexicon.vectors.shape[1] if lexicon else 0
        if settings.finetune and (lexicon is None or lexicon.vectors.is_sparse):
            raise ChaintagError("--finetune needs word embeddings to tune; give --lexicon")
        self.own = parameter(size, width, std=std) if own and not (lexicon and lexicon.exclusive) else None
        self.theta = parameter(dim, width, std=std) if lexicon else None
        self.shift = parameter(size, dim) if settings.finetune else None
        self.by_count = parameter(1 + len(census.tags), width, std=std / 4) if settings.problex else None

    def forward(self, batch: Batch, trust_all: bool = False) -> Tensor | float:
        """(N, width) for a discriminative model, or 0 if a word has no attributes."""
        words, support = batch.words, self.census.support[batch.words]
        trusted = (support > 0) | trust_all  # a word never seen with a tag has no trained row
        if self.training:
            chance = 0.5 * (support == 1) if self._forget is None else self._forget / (self._forget + support)
            trusted &= torch.rand(len(words), device="cpu").numpy() >= chance
        own = batch.tensor(np.where(trusted, words, OOV))
        total: Tensor | float = 0.0 if self.own is None else _rows(self.own, own)
        if self.theta is not None:
            total = total + self._by_vector(batch.data.prepared(self.lexicon_rows)[batch.types], own)
        if self.by_count is not None:
            counts = self._counts(words)
            if self.training:  # leave the token itself out, as it will be when tagging new text
                tags = batch.data.tag_ids[batch.tokens]
                counts[:, 0] -= 1
                counts[tags >= 0, tags[tags >= 0] + 1] -= 1
            total = total + self._by_count(counts)
        return total

    def table(self, own: bool = True) -> Tensor | float:
        """(V, width) for every word of the vocabulary, with or without the `own` block."""
        total: Tensor | float = self.own if own and self.own is not None else 0.0
        if self.theta is not None:
            total = total + self._by_vector(self.vocabulary_rows, None)
        if self.by_count is not None:
            total = total + self._by_count(self._counts(np.arange(len(self.census.words))))
        return total

    def table_as_used(self, trust_all: bool) -> Tensor:
        """(V, width) what `forward` gives each word of the vocabulary, outside training."""
        words = np.arange(len(self.census.words))
        stand_ins = np.where((self.census.support > 0) | trust_all, words, OOV)
        own = torch.from_numpy(stand_ins).to(next(self.parameters()).device)
        total: Any = 0.0 if self.own is None else self.own[own]
        if self.theta is not None:
            total = total + self._by_vector(self.vocabulary_rows, own)
        if self.by_count is not None:
            total = total + self._by_count(self._counts(words))
        return total

    def novel(self, batch: Batch) -> Tensor:
        """(N, width) what an unknown word's own vector adds to OOV's row of `table`; 0 for other words."""
        assert self.lexicon and self.theta is not None
        rows = batch.data.prepared(self.lexicon_rows)[batch.types]
        gain = self.lexicon.project(rows, self.theta) - self.lexicon.project(self.vocabulary_rows[:1], self.theta)
        return gain * batch.tensor(batch.words == OOV)[:, None]

    def lexicon_rows(self, data: Dataset) -> np.ndarray:
        assert self.lexicon
        return self.lexicon.rows(data.text.forms)

    @cached_property
    def vocabulary_rows(self) -> np.ndarray:
        """(V,) each word's row of the lexicon. OOV has the row that any word outside the lexicon has."""
        assert self.lexicon
        return np.append(self.lexicon.fallback, self.lexicon.rows(list(self.census.words)[1:]))

    def _by_vector(self, rows: np.ndarray, words: Tensor | None) -> Tensor:
        assert self.lexicon and self.theta is not None
        total = self.lexicon.project(rows, self.theta)
        if self.shift is None:
            return total
        return total + (self.shift if words is None else _rows(self.shift, words)) @ self.theta

    def _counts(self, words: np.ndarray) -> np.ndarray:
        return np.column_stack([self.census.frequency[words], self.census.evidence(words)])

    def _by_count(self, counts: np.ndarray) -> Tensor:
        assert self.by_count is not None
        return torch.from_numpy(counts).to(self.by_count).clamp(min=0).log1p() @ self.by_count


def _rows(table: Tensor, words: Tensor) -> Tensor:
    """With a gradient for these rows alone, except on MPS, which lacks sparse tensors."""
    return nn.functional.embedding(words, table, sparse=not table.is_mps)

"""Word embeddings: a learned linear map from a word's attributes to some numbers, Θ · w in equation 17.

`WordAttributes` is that map. `Lexicon` holds the pretrained vectors among those attributes, as a tensor for training.
"""

from __future__ import annotations

import operator
import os
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import files
from chaintag.archive import SparseMatrix
from chaintag.batches import Batch, Dataset, rows_of
from chaintag.corpora.counts import OOV, WordCounts
from chaintag.corpora.strings import BOS_WORD, EOS_WORD, OOV_WORD, lookup_forms
from chaintag.errors import ChaintagError, checked
from chaintag.features.word_vectors import WordVectors, read_vectors, vocabulary_of
from chaintag.files import StrPath
from chaintag.layers.parameters import parameter
from chaintag.layers.subword_table import subword_vectors
from chaintag.trellis import NO_TAG
from integerize import Integerizer

_COURSE_ROWS = {"OOV": OOV_WORD, "BOS": BOS_WORD, "EOS": EOS_WORD}
_OUT_OF_LEXICON = "OOL"  # the course's row for any other word


class WordAttributes(nn.Module):
    """Maps a word to `width` numbers. Each block of attributes has its own part of Θ, or None if it is not used:

        own        (V, width)       the word's identity, if `own`
        theta      (D, width)       its vector in the lexicon
        shift      (V, D)           a learned change to that vector, if `finetune`
        by_count   (1 + K, width)   its log counts, in all and with each tag, if `problex` (section C.2)

    In training, rare words stand in for OOV at random, so that its row is trained too: a word with n
    tagged tokens with probability `forget` / (`forget` + n), or by default half the words seen once.
    """

    _of_vocabulary: Tensor | None = None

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
        if finetune and (lexicon is None or lexicon.is_sparse):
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
            blocks.append(_sparse_lookup(self.own, stand_ins))
        if self.lexicon:
            blocks.append(self._from_vectors(batch.data.cached(self._type_vectors), batch.types, stand_ins))
        if self.by_count is not None:
            counts = self.counts.as_attributes(batch.words)
            if self.training:
                _leave_token_out(counts, batch.data.tags[batch.tokens])
            blocks.append(self._from_counts(counts))
        return reduce(operator.add, blocks)

    def table(self) -> Tensor:
        """(V, width) the numbers of every word of the vocabulary, as a generative model uses them."""
        return reduce(operator.add, self._table_blocks(self.own, None))

    def table_without_own(self) -> Tensor | float:
        """(V, width) `table` without the block `own`, or 0 if there is no other block."""
        blocks = self._table_blocks(None, None)
        return reduce(operator.add, blocks) if blocks else 0.0

    def table_as_used(self, trust_all: bool) -> Tensor:
        """(V, width) what `forward` gives each word of the vocabulary, outside training."""
        stand_ins = self._stand_ins(np.arange(len(self.counts.words)), trust_all)
        words = torch.from_numpy(stand_ins).to(next(self.parameters()).device)
        own = None if self.own is None else self.own[words]
        return reduce(operator.add, self._table_blocks(own, words))

    def gain_of_unknown_words(self, batch: Batch) -> Tensor:
        """(N, width) what an unknown word's own vector adds to OOV's row of `table`; 0 for other words.

        It is 0 for all words where the vocabulary is closed, since probabilities must sum to 1.
        """
        assert self.lexicon and self.theta is not None
        if batch.data.closed_vocabulary:
            return self.theta.new_zeros(())
        word_scores = project(batch.data.cached(self._type_vectors), batch.types, self.theta)
        oov_scores = project(self.vocabulary_vectors, np.array([OOV]), self.theta)
        is_unknown = batch.tensor(batch.words == OOV)
        return (word_scores - oov_scores).where(is_unknown[:, None], 0)

    @property
    def vocabulary_vectors(self) -> Tensor:
        """(V, D) each word's vector in the lexicon, kept on the device of the weights."""
        assert self.lexicon and self.theta is not None
        if self._of_vocabulary is None:
            self._of_vocabulary = self.lexicon.scaled(vocabulary_of(self.counts))
        self._of_vocabulary = self._of_vocabulary.to(self.theta.device)
        return self._of_vocabulary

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
        """The (V, width) blocks that sum to a table, starting with `own` if that is given."""
        blocks = [] if own is None else [own]
        if self.lexicon:
            blocks.append(self._from_vectors(self.vocabulary_vectors, np.arange(len(self.counts.words)), stand_ins))
        if self.by_count is not None:
            blocks.append(self._from_counts(self.counts.as_attributes(np.arange(len(self.counts.words)))))
        return blocks

    def _type_vectors(self, data: Dataset) -> Tensor:
        """(T, D) the lexicon's vector for each of the text's types."""
        assert self.lexicon
        return self.lexicon.scaled(data.text.forms).to(data.device)

    def _from_vectors(self, vectors: Tensor, rows: np.ndarray, words: Tensor | None) -> Tensor:
        """The block from some `rows` of the `vectors`. `words` choose the rows of `shift`, and None chooses all."""
        assert self.theta is not None
        fixed = project(vectors, rows, self.theta)
        if self.shift is None:
            return fixed
        shifts = self.shift if words is None else _sparse_lookup(self.shift, words)
        return fixed + shifts @ self.theta

    def _from_counts(self, counts: np.ndarray) -> Tensor:
        """The block from the words' `counts` (n, 1 + K)."""
        assert self.by_count is not None
        return torch.from_numpy(counts).to(self.by_count).clamp(min=0).log1p() @ self.by_count


def _leave_token_out(counts: np.ndarray, tags: np.ndarray) -> None:
    """Take each token out of its word's `counts` (N, 1 + K), since a token of new text will not be in them either."""
    in_all, by_tag = counts[:, 0], counts[:, 1:]
    tagged = tags != NO_TAG
    in_all -= 1
    by_tag[tagged, tags[tagged]] -= 1


def _sparse_lookup(table: Tensor, words: Tensor) -> Tensor:
    """table[words], with a gradient for those rows alone, except on MPS, which lacks sparse tensors."""
    return nn.functional.embedding(words, table, sparse=not table.is_mps)


class Lexicon(WordVectors):
    """A vector for any word, as `--lexicon` reads them. A model keeps all of them, and needs their source no more."""

    source: StrPath | None = None  # the file or the encoder that `read` took it from

    def __init__(self, words: Sequence[str], vectors: Any, *more: Any, **keywords: Any) -> None:
        super().__init__(words, _as_array(vectors) if isinstance(vectors, Tensor) else vectors, *more, **keywords)

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.matrix, SparseMatrix)

    @cached_property
    def vectors(self) -> Tensor:
        """(rows, dim) the whole table. numpy owns the memory, so nothing that torch does can free it."""
        return _as_tensor(self.matrix)

    @classmethod
    @checked
    def read(cls, path: StrPath, encoding: str | None = None) -> Lexicon:
        """Read a file of embeddings: word2vec or fastText text, GloVe, or the course's format. Or get an encoder's.

        A word that a file lacks is tried in lower case, and then gets the row OOL, or else the mean.

        Args:
            path: The file, or else a Hugging Face encoder's name or folder.
            encoding: Its encoding, if that is neither UTF-8 nor UTF-16.
        """
        if files.may_name_encoder(path):
            lexicon = cls.restore(subword_vectors(os.fspath(path)).state())
        else:
            lexicon = cls._of_file(path, encoding)
        lexicon.source = path
        return lexicon

    @classmethod
    def _of_file(cls, path: StrPath, encoding: str | None) -> Lexicon:
        words, vectors = read_vectors(path, encoding)
        forms = lookup_forms(words)
        if _OUT_OF_LEXICON in words:
            forms = [_COURSE_ROWS.get(form, form) for form in forms]
            fallback = words.index(_OUT_OF_LEXICON)
        else:
            vectors = np.vstack([vectors, vectors.mean(0)])
            fallback = len(words)
        return cls(forms, vectors, fallback, exclusive=False)

    @classmethod
    def of(cls, matrix: Tensor, vocab: Integerizer[str]) -> Lexicon | None:
        """The lexicon with this row for each word of `vocab`. One-hot rows are the same as none, and give None."""
        if matrix.dim() != 2 or len(matrix) not in (len(vocab), len(vocab) - 2):
            shape = tuple(matrix.shape)
            raise ChaintagError(f"expected a lexicon with {len(vocab)} rows, one a word, got shape {shape}")
        matrix = matrix.detach().float().cpu()
        if matrix.shape[1] == 0 or _is_one_hot(matrix):
            return None
        oov = vocab.index(OOV_WORD)
        return cls(vocab[: len(matrix)], matrix, len(matrix) - 1 if oov is None else oov, exclusive=True)

    def scaled(self, forms: Sequence[str]) -> Tensor:
        """(n, dim) the vectors of these words, on a scale that suits any lexicon. They are sparse if the table is."""
        if self.is_sparse:
            return self.vectors.cpu().index_select(0, torch.from_numpy(self.rows(forms))).coalesce() * self.scale
        return torch.from_numpy(self.vectors_of(forms)) * self.scale

    def state(self) -> dict[str, Any]:
        return super().state() | {"vectors": self.vectors}  # one tensor, which the file holds once for all columns


def project(vectors: Tensor, rows: np.ndarray, theta: Tensor) -> Tensor:
    """(n, width) some `rows` of the `vectors` (words, dim), times `theta` (dim, width)."""
    vectors = vectors.to(theta)
    return rows_of(torch.sparse.mm(vectors, theta), rows) if vectors.is_sparse else rows_of(vectors, rows) @ theta


def _as_array(vectors: Tensor) -> np.ndarray | SparseMatrix:
    if not vectors.is_sparse:
        return vectors.detach().cpu().numpy().copy()
    cells = vectors.coalesce()
    return SparseMatrix(_as_array(cells.indices()), _as_array(cells.values()), tuple(cells.shape))  # type: ignore[arg-type]


def _as_tensor(saved: np.ndarray | SparseMatrix) -> Tensor:
    if isinstance(saved, np.ndarray):
        return torch.from_numpy(saved)
    cells, values = torch.from_numpy(saved.cells), torch.from_numpy(saved.values)
    return torch.sparse_coo_tensor(cells, values, saved.shape, device="cpu", check_invariants=True).coalesce()


def _is_one_hot(matrix: Tensor) -> bool:
    cells = matrix.to_sparse().coalesce()
    rows, columns = cells.indices()
    return len(rows) == len(matrix) and rows.equal(columns) and bool((cells.values() == 1).all())

"""Word attributes (handout, section C): one-hot, embeddings, log counts and affixes.

A model turns them into scores in chaintag/layers/embeddings.py.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from importlib.util import find_spec
from itertools import compress

if not find_spec("chaintag"):
    raise SystemExit("lexicon.py needs the chaintag package: copy the folder chaintag/ beside it, or pip install it")

import numpy as np
import torch
from torch import Tensor

from chaintag.corpora.counts import WordCounts
from chaintag.errors import checked
from chaintag.files import StrPath
from chaintag.layers.embeddings import Lexicon
from corpus import BOS_WORD, EOS_WORD, OOV_WORD, TaggedCorpus, Word
from integerize import Integerizer

__all__ = ["Lexicon", "build_lexicon"]

_LARGEST_DENSE = 2**22  # entries in the one-hot and affix columns; with more, the matrix is sparse
_LONGEST_AFFIX = 3
_FEWEST_WORDS = 5  # that must share an affix for it to get a column


@checked
def build_lexicon(
    corpus: TaggedCorpus,
    one_hot: bool = False,
    embeddings_file: StrPath | None = None,
    log_counts: bool = False,
    affixes: bool = False,
    *,
    problex: bool = False,
    newvocab: Iterable[Word] | None = None,
) -> Tensor:
    """A row of attributes for each word of `corpus.vocab`, with the columns asked for, in that order.

    With large one-hot or affix blocks, the tensor is sparse.

    Args:
        corpus: Gives the vocabulary and the counts.
        one_hot: A column for each word.
        embeddings_file: Each word's vector in this file.
        log_counts: Each word's log count with each tag, and in all.
        affixes: A column for each common prefix and suffix.
        problex: The later starters' name for `log_counts`.
        newvocab: Words to add to `corpus.vocab` first, if the embeddings file has them.
    """
    embeddings = None if embeddings_file is None else Lexicon.read(embeddings_file)
    if embeddings and newvocab is not None:
        _add_to_vocab(corpus.vocab, newvocab, embeddings)

    words = list(corpus.vocab)
    blocks = [torch.zeros(len(words), 0, device="cpu")]
    if one_hot:
        blocks.append(_indicators([[i] for i in range(len(words))], width=len(words)))
    if embeddings:
        blocks.append(torch.from_numpy(embeddings.vectors_of(words)))
    if log_counts or problex:
        blocks.append(_log_counts(words, corpus))
    if affixes:
        blocks.append(_affixes(words))

    matrix = torch.cat([block.to_sparse() for block in blocks], 1).coalesce()
    sparse_entries = sum(block.numel() for block in blocks if block.is_sparse)
    return matrix if sparse_entries > _LARGEST_DENSE else matrix.to_dense()


def _add_to_vocab(vocab: Integerizer[Word], words: Iterable[Word], embeddings: Lexicon) -> None:
    """Add the words that have a vector of their own, before EOS and BOS, which stay last."""
    new = [word for word in words if word not in vocab]
    has_vector = embeddings.covers(new)
    vocab._renumber([*vocab[:-2], *compress(new, has_vector), *vocab[-2:]])


def _log_counts(words: list[Word], corpus: TaggedCorpus) -> Tensor:
    """log(1 + c) for the word's count with each tag, then for its frequency (section C.2)."""
    counts = WordCounts()
    counts.extend(corpus.tagset[:-2], words)
    counts.count(corpus.text)
    table = np.column_stack([counts.by_tag, counts.times_seen])[counts.word_ids(words)]
    table[[word in (BOS_WORD, EOS_WORD) for word in words]] = 0
    return torch.from_numpy(table).log1p()


def _affixes(words: list[Word]) -> Tensor:
    """A column for each short prefix and suffix that several words share."""
    of_each_word = [_affixes_of(word) for word in words]
    counts = Counter(affix for affixes in of_each_word for affix in affixes)
    shared = [affix for affix, count in counts.items() if count >= _FEWEST_WORDS]
    column = {affix: i for i, affix in enumerate(shared)}
    rows = [[column[affix] for affix in affixes if affix in column] for affixes in of_each_word]
    return _indicators(rows, width=len(shared))


def _affixes_of(word: Word) -> list[tuple[str, str]]:
    if word in (OOV_WORD, BOS_WORD, EOS_WORD):
        return []
    affixes = []
    for n in range(1, min(_LONGEST_AFFIX + 1, len(word))):
        affixes += [("prefix", word[:n]), ("suffix", word[-n:])]
    return affixes


def _indicators(rows: list[list[int]], width: int) -> Tensor:
    """A sparse matrix with ones in the listed columns of each row."""
    cells = np.array([(i, j) for i, row in enumerate(rows) for j in row], np.int64).reshape(-1, 2)
    indices = torch.from_numpy(cells.T)
    ones = torch.ones(len(cells), device="cpu")
    return torch.sparse_coo_tensor(indices, ones, (len(rows), width), device="cpu", check_invariants=True)

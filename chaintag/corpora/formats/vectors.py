"""Word embeddings as text: the course's lexicons, word2vec, fastText and GloVe."""

from __future__ import annotations

from itertools import chain, islice
from statistics import multimode

import numpy as np

from chaintag.corpora.formats.base import tokens
from chaintag.corpora.formats.source import Source
from chaintag.errors import ChaintagError
from chaintag.runtime.files import StrPath


def read_vectors(path: StrPath, encoding: str | None = None) -> tuple[list[str], np.ndarray]:
    """The words and their (words, dimensions) vectors. Of duplicates, the first wins."""
    source = Source(path, encoding)
    lines = enumerate(source.lines(), 1)
    rows = ((number, line, row) for number, line in lines if (row := tokens(line)))
    head = list(islice(rows, 20))
    first_rows = [row for _, _, row in head]
    if first_rows and _is_header(first_rows[0]):
        promised, dim = map(int, first_rows[0])
        head.pop(0)
    else:  # a word may hold spaces or be a number, so go by most of the first rows
        promised = 0
        dim = max([1, *multimode(map(_trailing_numbers, first_rows))])

    vectors: dict[str, np.ndarray] = {}
    count = 0
    for number, line, row in chain(head, rows):
        try:
            word, vector = _parse(line, row, dim)
        except ValueError as error:
            raise source.error(number, f"expected a word and {dim} numbers, but {error}") from error
        vectors.setdefault(word, vector)
        count += 1
    if not vectors:
        raise ChaintagError(f"{source.name} holds no word vectors")
    if count < promised:
        raise ChaintagError(f"{source.name} has {count} vectors, but its header says {promised}; was it cut short?")
    return list(vectors), np.stack(list(vectors.values()))


def _is_header(row: list[str]) -> bool:
    return len(row) == 2 and all(cell.isascii() and cell.isdigit() and int(cell) > 0 for cell in row)


def _parse(line: str, row: list[str], dim: int) -> tuple[str, np.ndarray]:
    if len(row) <= dim:
        raise ValueError(f"found only {len(row) - 1}")
    word = row[:-dim]
    # A word may hold spaces, but a surplus that is all numbers is a row that is too long.
    if len(word) > 1 and "." in word[-1] and _trailing_numbers(word) and " ".join(word) + "\t" not in line:
        raise ValueError("found more")
    try:
        with np.errstate(over="ignore"):
            vector = np.array(row[-dim:], dtype=np.float32)
    except ValueError:
        raise ValueError(f"{row[-1 - _trailing_numbers(row)][:30]!r} is not a number") from None
    if not np.isfinite(vector).all():
        raise ValueError("one is not finite")
    return " ".join(word), vector


def _trailing_numbers(row: list[str]) -> int:
    """How many cells at the end are numbers. The first cell is always the word."""
    for count, cell in enumerate(reversed(row[1:])):
        try:
            float(cell)
        except ValueError:
            return count
    return len(row) - 1

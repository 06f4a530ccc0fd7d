"""The files of the CMU homework: a corpus in columns, with its words and tags numbered by two index files."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from chaintag.corpora.strings import lookup_forms
from chaintag.errors import ChaintagError
from chaintag.formats.base import Record
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.reader import Reader
from chaintag.formats.source import Source


@dataclass
class IndexedCorpus:
    reader: Reader
    records: list[Record]
    word_list: list[str]
    tag_list: list[str]
    words: np.ndarray  # (N,)
    tags: np.ndarray  # (N,)
    lengths: np.ndarray  # (S,)


def read_indexed(path: str, word_index: str, tag_index: str) -> IndexedCorpus:
    word_list, tag_list = _filled_lines(word_index), _filled_lines(tag_index)
    reader = Reader(path, ReadOptions("columns", word_column="1"))
    records = [record for record in reader.records(ModelHints(tag_list)) if record.words]
    if not records:
        raise ChaintagError(f"{path} is empty: it holds no sentences")

    def number(field: str, items: list[str], index_path: str) -> np.ndarray:
        index = {item: i for spellings in (lookup_forms(items), items) for i, item in enumerate(spellings)}
        numbers = []
        for record in records:
            for j, item in enumerate(getattr(record, field) or [None]):
                if item is None:
                    raise reader.source.error(record.line_of(j), "the word has no tag")
                if (found := index.get(item)) is None and (found := index.get(lookup_forms([item])[0])) is None:
                    raise reader.source.error(record.line_of(j), f"the {field[:-1]} {item!r} is not in {index_path}")
                numbers.append(found)
        return np.array(numbers)

    words, tags = number("words", word_list, word_index), number("tags", tag_list, tag_index)
    return IndexedCorpus(reader, records, word_list, tag_list, words, tags, np.array([len(r.words) for r in records]))


def read_probabilities(path: str, rows: int, columns: int) -> np.ndarray:
    """A float64 matrix, with a row on each line."""
    lines = _filled_lines(path)
    try:
        matrix = np.array([line.split() for line in lines], dtype=np.float64)
    except ValueError as error:
        raise ChaintagError(f"{path} is not a table of numbers with rows of one length") from error
    if matrix.shape != (rows, columns):
        raise ChaintagError(
            f"{path} has {len(matrix)} by {matrix.shape[1]} entries; the index files call for {rows} by {columns}"
        )
    if not ((matrix >= 0) & (matrix <= 1)).all():
        raise ChaintagError(f"{path} holds numbers that are not probabilities")
    return matrix


def _filled_lines(path: str) -> list[str]:
    items = [item for line in Source(path).lines() if (item := line.strip(" \t"))]
    if not items:
        raise ChaintagError(f"{path} is empty")
    return items

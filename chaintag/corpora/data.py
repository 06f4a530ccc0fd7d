"""A program's data as a text: files, sentences or a corpus."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from chaintag.corpora.arguments import listed
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.formats.source import LinesSource
from chaintag.corpora.from_programs import text_of_pairs
from chaintag.corpora.reading.loading import read_text
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.runtime.files import StrPath

Data = StrPath | Iterable[StrPath] | Iterable[Iterable[Any]]

Columns = str | int | Iterable[str | int]  # names, or numbers from 1


def held(data: Data | Corpus) -> Corpus | list[Any]:
    """The data in a form that can be read more than once."""
    if isinstance(data, Corpus):
        return data
    return [data] if isinstance(data, str | os.PathLike) else listed(data, "a path, or a list of paths or sentences")


def are_paths(items: Corpus | list[Any]) -> bool:
    return isinstance(items, list) and all(isinstance(item, str | os.PathLike) for item in items)


def paths_in(given: object) -> list[StrPath]:
    """The files that an argument names, or that a corpus was read from. It may well hold none."""
    items = given.files if isinstance(given, Corpus) else given if isinstance(given, list | tuple) else [given]
    return [item for item in items if isinstance(item, str | os.PathLike)]


def text_of_data(
    data: Data | Corpus,
    reading: Reading,
    known: Known,
    chooses_rules: bool = False,
    set_aside: Callable[[StrPath], None] | None = None,
) -> Text:
    """The data's sentences. The last two arguments are `read_text`'s."""
    items = held(data)
    if isinstance(items, Corpus):
        return items.text
    if not items:
        raise ChaintagError("the data is empty: it holds no sentences")
    if are_paths(items):
        return read_text(items, reading, known, chooses_rules, set_aside)
    if _is_record(items[0]):
        source = LinesSource("the data", [json.dumps(item, default=_plain) for item in items])
        text = read_text([source], replace(reading, format="jsonl"), known, chooses_rules)
        return replace(text, origins=[origin._replace(file=None) for origin in text.origins])
    return text_of_pairs(items, known.features, reading.labels or known.layout.labels or ())


def _is_record(item: object) -> bool:
    """Whether it is as a line of JSON would be: a dictionary, or spaCy's pair of a text and its entities."""
    is_pair = isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], str)
    return isinstance(item, Mapping) or (is_pair and isinstance(item[1], Mapping | list))  # type: ignore[index]


def _plain(value: Any) -> object:
    """What JSON can hold in place of a numpy array or number, or of any other mapping or collection."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, Iterable) else str(value)

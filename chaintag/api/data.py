"""A program's data as a text: files, sentences or a corpus."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import Any

from chaintag.corpora.arguments import listed
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.from_programs import text_of_pairs
from chaintag.corpora.reading.loading import read_text
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.runtime.files import StrPath

Data = StrPath | Iterable[StrPath] | Iterable[Iterable[tuple[Any, str | None]]]

Columns = str | int | Iterable[str | int]  # names, or numbers from 1


def text_of_data(data: Data, reading: Reading, known: Known) -> Text:
    if isinstance(data, Corpus):
        return data.text
    items = [data] if isinstance(data, str | os.PathLike) else listed(data, "a path, or a list of paths or sentences")
    if not items:
        raise ChaintagError("the data is empty: it holds no sentences")
    if all(isinstance(item, str | os.PathLike) for item in items):
        return read_text(items, reading, known)
    return text_of_pairs(items, known.features)

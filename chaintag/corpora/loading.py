"""Reading whole files into one text."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from chaintag.corpora.formats import Reader, Reading
from chaintag.corpora.reserved import real_tags
from chaintag.corpora.tagsets import come_from
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.runtime.files import StrPath

log = logging.getLogger(__name__)


def read_text(
    files: Sequence[StrPath],
    reading: Reading,
    known_tags: Iterable[str] = (),
    frequency: Callable[[str], float] = lambda word: 0,
) -> Text:
    """The files' sentences, in order. A file named twice is read once, and counts twice."""
    readers = {file: Reader(file, reading) for file in dict.fromkeys(files)}
    order = list(readers)
    if len(order) > 1:  # tagged files first, as their tags say where to split the rest
        order.sort(key=lambda file: readers[file].needs_tagset)

    known = real_tags(known_tags)
    texts = {}
    for file in order:
        texts[file] = _read_one(readers[file], known, frequency)
        known = list(dict.fromkeys([*known, *texts[file].tag_names]))
    return Text.join([texts[file] for file in files])


def _read_one(reader: Reader, known_tags: Sequence[str], frequency: Callable[[str], float]) -> Text:
    records = reader.records(set(known_tags), frequency)
    text = Text.of((record.words, record.tags) for record in records if record.words)
    if not len(text):
        raise ChaintagError(f"{reader.source.name} is empty: it holds no sentences")
    if not text.has_tags:
        return text
    if known_tags and not reader.reading.to_tag and not come_from(text.given_tags(), known_tags):
        log.warning(
            f"{reader.source.name}: its tags, such as {text.tag_names[0]}, are not those met so far, "
            f"such as {known_tags[0]}; is --column right?"
        )
    return replace(text, layout=reader.layout)

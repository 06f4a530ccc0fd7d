"""Reading whole files into one text."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from chaintag.corpora.formats import Record
from chaintag.corpora.reading.feature_columns import usual_values
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.reading.reader import Reader
from chaintag.corpora.tagsets import come_from
from chaintag.corpora.text import Answer, Text, numbered_tags
from chaintag.corpora.token_data import Column
from chaintag.errors import ChaintagError
from chaintag.runtime.files import StrPath

log = logging.getLogger(__name__)


def read_text(files: Sequence[StrPath], reading: Reading, known: Known | None = None) -> Text:
    """The files' sentences, in order. A file named twice is read once, and counts twice."""
    known = known or Known()
    readers = {file: Reader(file, reading) for file in dict.fromkeys(files)}
    order = list(readers)
    if len(order) > 1:  # tagged files first, as their tags say where to split the rest
        order.sort(key=lambda file: readers[file].needs_tagset)

    texts = {}
    for file in order:
        texts[file] = text = _read_one(readers[file], known)
        known = known.after(text)
    return Text.join([texts[file] for file in files])


def text_of_records(records: Iterable[Record], reader: Reader, features: Sequence[str]) -> Text:
    """The text of some of a reader's records. `features` names the feature columns that they hold."""
    roles = reader.tag_roles
    feature_cells: list[list[str]] = [[] for _ in features]
    more_tags: list[list[str | None]] = [[] for _ in roles[1:]]

    def keep_other_columns(record: Record) -> None:
        for column, of_sentence in zip(feature_cells, record.features, strict=True):
            column += of_sentence
        for tags, more in zip(more_tags, record.more_tags, strict=True):
            tags += more or [None] * len(record.words)

    def sentences() -> Iterator[tuple[Sequence[str], Sequence[str | None] | None]]:
        for record in records:
            if record.words:
                if feature_cells or more_tags:
                    keep_other_columns(record)
                yield record.words, record.tags

    text = Text.of(sentences())
    text = replace(text, columns=dict(zip(features, map(Column.of, feature_cells), strict=True)))
    if not roles[0].name:
        return text
    numbered = [(text.tag_names, text.tags), *map(numbered_tags, more_tags)]
    answers = zip(roles, numbered, reader.layouts, strict=True)
    return text.with_answers({role.name: Answer(*tags, layout, role.are_lemmas) for role, tags, layout in answers})


def _read_one(reader: Reader, known: Known) -> Text:
    text = text_of_records(reader.records(known), reader, known.features)
    if not len(text):
        raise ChaintagError(f"{reader.source.name} is empty: it holds no sentences")
    if not (text.has_tags or any(answer.names for answer in text.answers.values())):
        return replace(text, answers={})
    if known.tags and text.has_tags and not reader.reading.to_tag and not come_from(text.given_tags(), known.tags):
        log.warning(
            f"{reader.source.name}: its tags, such as {text.tag_names[0]}, are not those met so far, "
            f"such as {next(iter(known.tags))}; is --column right?"
        )
    if not known.tags and not known.features and not reader.reading.to_tag and reader.unused_columns:
        unused = ",".join(reader.unused_columns)
        log.info(
            f"{reader.source.name} has other columns; if the text to tag has them too, "
            f"an --awesome CRF can learn from them with --features {unused}"
        )
    layout = text.layout if text.answers else reader.layouts[0]
    usual = known.layout.features or {}
    features = {name: usual[name] or usual_values(column) for name, column in text.columns.items()}
    return replace(text, layout=layout._replace(features=features or None))

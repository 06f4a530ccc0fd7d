"""Reading whole files into one text."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from chaintag.corpora.answer import Answer
from chaintag.corpora.cutting.choice import choose_rules
from chaintag.corpora.cutting.rules import Rules
from chaintag.corpora.formats.base import Record
from chaintag.corpora.formats.source import Source
from chaintag.corpora.numbering import numbered_tags
from chaintag.corpora.origin import Origin
from chaintag.corpora.passage import Passage
from chaintag.corpora.reading.feature_columns import usual_values
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.reading.reader import Reader
from chaintag.corpora.tagsets import come_from
from chaintag.corpora.text import Text
from chaintag.corpora.token_data import Column
from chaintag.errors import ChaintagError
from chaintag.runtime.files import StrPath

log = logging.getLogger(__name__)

_ENOUGH_TO_CHOOSE = 100_000  # characters of labelled text


def read_text(
    files: Sequence[StrPath | Source],
    reading: Reading,
    known: Known | None = None,
    chooses_rules: bool = False,
    set_aside: Callable[[StrPath], None] | None = None,
) -> Text:
    """The files' sentences, in order. A file named twice is read once, and counts twice.

    Only a new model's training data `chooses_rules` for cutting running text. With `set_aside`, each file of raw prose
    is handed to that, unread.
    """
    known = known or Known()
    readers = {file: Reader(file, reading) for file in dict.fromkeys(files)}
    if chooses_rules:
        known = replace(known, layout=known.layout._replace(rules=_rules_for(readers.values(), known)))
    order = list(readers)
    if len(order) > 1:  # tagged files first, as their tags say where to split the rest
        order.sort(key=lambda file: readers[file].needs_tagset)

    texts: dict[StrPath | Source, Text] = {}
    for file in order:
        if set_aside and _is_raw_prose(readers[file], known.with_words_of(Text.join(list(texts.values())))):
            set_aside(readers[file].source.path)
            continue
        texts[file] = text = read_one(readers[file], known)
        known = known.after(text)
    if reading.to_learn:
        warn_of_idle_flags(list(readers.values()), reading, "the training data")
    return Text.join([texts[file] for file in files if file in texts])


def _is_raw_prose(reader: Reader, known: Known) -> bool:
    is_prose = reader.is_raw_prose(known)
    if is_prose and reader.source.is_stream:
        raise ChaintagError(f"{reader.source.name} is raw prose, which training can cut only from a file")
    return is_prose


def warn_of_idle_flags(readers: Sequence[Reader], flags: Reading, what: str) -> None:
    needs = {"labels": "whole numbers as tags", "unlabelled": "lists of spans"}
    for flag, need in needs.items():
        if readers and getattr(flags, flag) and not any(flag in reader.flags_used for reader in readers):
            log.warning(f"--{flag} does not apply to {what}, which has no {need}")


def _rules_for(readers: Iterable[Reader], known: Known) -> Rules | None:
    """The rules that suit the files' spans, or None if they have none to go by."""
    documents, characters = [], 0
    for document in chain.from_iterable(reader.labelled_documents() for reader in readers):
        documents.append(document)
        characters += len(document.text or "")
        if characters > _ENOUGH_TO_CHOOSE:
            break
    if not documents:
        return None
    rules = choose_rules(
        [each.text or "" for each in documents], [each.labels or () for each in documents], known.frequency
    )
    if rules != Rules():
        log.info(f"Many spans do not fit the usual words or sentences, so this model cuts text {rules}")
    return rules


def text_of_records(records: Iterable[Record], reader: Reader, features: Sequence[str]) -> Text:
    """The text of some of a reader's records. `features` names the feature columns that they hold."""
    roles = reader.tag_roles
    feature_cells: list[list[str]] = [[] for _ in features]
    more_tags: list[list[str | None]] = [[] for _ in roles[1:]]
    passages: list[Passage | None] = []
    mentions: list[Sequence[str]] = []
    origins: list[Origin] = []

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
                passages.append(_passage_to_keep(record, reader))
                mentions.append(record.mentions)
                if reader.reading.with_origins:
                    origins.append(reader.origin_of(record))
                yield record.words, record.tags

    text = Text.of(sentences())
    text = replace(text, columns=dict(zip(features, map(Column.of, feature_cells), strict=True)))
    text.passages = passages if any(passages) else ()
    text.origins = origins
    if any(mentions):
        cells = (each or [""] * length for each, length in zip(mentions, text.lengths, strict=True))
        text.mentions = Column.of(chain.from_iterable(cells))
    if not roles[0].name:
        return text
    numbered = [(text.tag_names, text.tags), *map(numbered_tags, more_tags)]
    answers = zip(roles, numbered, reader.layouts, strict=True)
    return text.with_answers({role.name: Answer(*tags, layout, role.are_lemmas) for role, tags, layout in answers})


def _passage_to_keep(record: Record, reader: Reader) -> Passage | None:
    """The sentence in its running text, if there are spans to score by it, or spacing to learn from it."""
    if reader.reading.with_spacing and (passage := reader.format.passage_of(record)):
        return (record.passage or passage)._replace(shows_spacing=True)
    return record.passage if record.passage and record.passage.spans is not None else None


def read_one(reader: Reader, known: Known) -> Text:
    """The text of a file that has been opened."""
    text = text_of_records(reader.records(known), reader, known.features)
    if not len(text):
        raise ChaintagError(f"{reader.source.name} is empty: it holds no sentences")
    if not any(each and each.shows_spacing and each.has_words_that_touch for each in text.passages):
        text.passages = [each and each._replace(shows_spacing=False) for each in text.passages]  # it was cut beforehand
    if not (text.has_tags or any(answer.names for answer in text.answers.values())):
        return replace(text, answers={})
    # One document with offsets may have any types.
    is_comparable = known.tags and text.has_tags and not (reader.reading.to_tag or text.has_offsets)
    if is_comparable and not come_from(text.given_tags(), known.tags):
        log.warning(
            f"{reader.source.name}: its tags, such as {text.tag_names[0]}, are not those met so far, "
            f"such as {next(iter(known.tags))}; is --column right?"
        )
    if reader.reading.to_learn and not (known.tags or known.features) and reader.unused_columns:
        unused = ",".join(reader.unused_columns)
        log.info(
            f"{reader.source.name} has other columns; if the text to tag has them too, "
            f"an --awesome CRF can learn from them with --features {unused}"
        )
    layout = text.layout if text.answers else reader.layouts[0]
    usual = known.layout.features or {}
    features = {name: usual[name] or usual_values(column) for name, column in text.columns.items()}
    return replace(text, layout=layout._replace(features=features or None))

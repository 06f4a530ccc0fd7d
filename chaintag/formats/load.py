"""Loading whole data sets into one `TokenTable`.

`read_data` takes whatever a program may pass: paths, sentences, records or a corpus. `read_files` reads a list of
files, `read_file` reads one file, and `text_of_records` converts any part of a file's records.
"""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from chaintag.corpora.corpus import Corpus
from chaintag.corpora.from_python import text_of_pairs
from chaintag.corpora.metadata import Origin
from chaintag.corpora.offsets import Passage
from chaintag.corpora.rule_tokenizer import Rules, choose_rules
from chaintag.corpora.strings import checked_list
from chaintag.corpora.tags import mostly_in_tagset, numbered_tags
from chaintag.corpora.text import TargetColumn, TokenTable
from chaintag.corpora.token_data import Column
from chaintag.errors import ChaintagError
from chaintag.files import StrPath
from chaintag.formats.base import Record
from chaintag.formats.brat import Brat
from chaintag.formats.column_roles import usual_values
from chaintag.formats.documents import LabelCounts
from chaintag.formats.options import ModelHints, ReadOptions
from chaintag.formats.reader import Reader
from chaintag.formats.source import LinesSource, Source

log = logging.getLogger(__name__)

Data = StrPath | Iterable[StrPath] | Iterable[Iterable[Any]]
ColumnNames = str | int | Iterable[str | int]  # names, or numbers from 1

_ENOUGH_TO_CHOOSE_RULES = 100_000  # characters of labelled text


# A program's data


def read_data(
    data: Data | Corpus, read_options: ReadOptions, hints: ModelHints, chooses_rules: bool = False
) -> TokenTable:
    """Return the sentences of files, of a program's own lists, or of a corpus."""
    return TokenTable.join([text for _, text in read_parts(data, read_options, hints, chooses_rules)])


def read_parts(
    data: Data | Corpus,
    read_options: ReadOptions,
    hints: ModelHints,
    chooses_rules: bool = False,
    set_aside: Callable[[StrPath], None] | None = None,
) -> list[tuple[Any, TokenTable]]:
    """Return each file with its sentences, or else one table of all the data. See `read_each_file`."""
    items = as_list(data)
    if isinstance(items, Corpus):
        return [(None, items.text)]
    if not items:
        raise ChaintagError("the data is empty: it holds no sentences")
    if are_paths(items):
        return read_each_file(items, read_options, hints, chooses_rules, set_aside)
    if is_record(items[0]):
        as_json_lines = replace(read_options, format="jsonl")
        ((_, text),) = read_each_file([source_of_records(items)], as_json_lines, hints, chooses_rules)
        return [(None, replace(text, origins=[origin._replace(file=None) for origin in text.origins]))]
    return [(None, text_of_pairs(items, hints.features, read_options.labels or hints.layout.labels or ()))]


def as_list(data: Data | Corpus) -> Corpus | list[Any]:
    """Return the data as a list or a corpus, which can be read more than once."""
    if isinstance(data, Corpus):
        return data
    return (
        [data] if isinstance(data, str | os.PathLike) else checked_list(data, "a path, or a list of paths or sentences")
    )


def are_paths(items: Corpus | list[Any]) -> bool:
    return isinstance(items, list) and all(isinstance(item, str | os.PathLike) for item in items)


def paths_in(given: object) -> list[StrPath]:
    """The files that an argument names, or that a corpus was read from. There may be none."""
    items = given.files if isinstance(given, Corpus) else given if isinstance(given, list | tuple) else [given]
    return [item for item in items if isinstance(item, str | os.PathLike)]


def source_of_records(records: Iterable[Any]) -> Source:
    """Return a program's records as if they were a file of JSON Lines."""
    return LinesSource("the data", [json.dumps(record, default=_to_json) for record in records])


def is_record(item: object) -> bool:
    """Whether an item is like a line of JSON: a dictionary, or spaCy's pair of a text and its entities."""
    is_pair = isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[0], str)
    return isinstance(item, Mapping) or (is_pair and isinstance(item[1], Mapping | list))  # type: ignore[index]


def _to_json(value: Any) -> object:
    """Convert a numpy array or number, or any other mapping or collection, to something that JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, Iterable) else str(value)


# Files


def read_files(
    files: Sequence[StrPath | Source],
    read_options: ReadOptions,
    hints: ModelHints | None = None,
    chooses_rules: bool = False,
) -> TokenTable:
    """Return the files' sentences, in order."""
    return TokenTable.join(
        [text for _, text in read_each_file(files, read_options, hints or ModelHints(), chooses_rules)]
    )


def read_each_file(
    files: Sequence[StrPath | Source],
    read_options: ReadOptions,
    hints: ModelHints,
    chooses_rules: bool = False,
    set_aside: Callable[[StrPath], None] | None = None,
) -> list[tuple[Any, TokenTable]]:
    """Return each file with its sentences, in order. A file named twice is read once, and counts twice.

    Args:
        chooses_rules: Whether to choose the tokenizer's rules by the files' spans, as only a new model should.
        set_aside: If given, each file of raw prose is handed to this function instead of being read.
    """
    readers = {file: Reader(file, read_options) for file in dict.fromkeys(files)}
    if chooses_rules:
        hints = replace(hints, layout=hints.layout._replace(rules=_choose_rules_for(readers.values(), hints)))
    order = list(readers)
    if len(order) > 1:  # tagged files first, as their tags say where to split the rest
        order.sort(key=lambda file: readers[file].needs_tagset)

    texts: dict[StrPath | Source, TokenTable] = {}
    for file in order:
        if set_aside and _is_raw_prose(readers[file], hints.with_words_of(TokenTable.join(list(texts.values())))):
            set_aside(readers[file].source.path)
            continue
        texts[file] = text = read_file(readers[file], hints)
        hints = hints.after(text)
    _warn_of_empty_brat_files(readers.values(), read_options)
    if read_options.to_learn:
        warn_of_unused_flags(list(readers.values()), read_options, "the training data")
    return [(file, texts[file]) for file in files if file in texts]


def read_file(reader: Reader, hints: ModelHints) -> TokenTable:
    """Return the sentences of one file, and warn if its tags are unlike those of the `hints`."""
    text = text_of_records(reader.records(hints), reader, hints.features)
    if not len(text):
        raise ChaintagError(f"{reader.source.name} is empty: it holds no sentences")
    # If spaces alone part its words, the text was tokenized beforehand, and its spacing teaches nothing.
    if not any(each and each.shows_spacing and each.needs_cutting for each in text.passages):
        text.passages = [each and each._replace(shows_spacing=False) for each in text.passages]
    if not (text.has_tags or any(target.names for target in text.targets.values())):
        return replace(text, targets={})

    # One document with offsets may have any types.
    is_comparable = hints.tags and text.has_tags and not (reader.read_options.to_tag or text.has_offsets)
    if is_comparable and not mostly_in_tagset(text.given_tags(), hints.tags):
        log.warning(
            f"{reader.source.name}: its tags, such as {text.tag_names[0]}, are not those met so far, "
            f"such as {next(iter(hints.tags))}; is --column right?"
        )
    if reader.read_options.to_learn and not (hints.tags or hints.features) and reader.unused_columns:
        unused = ",".join(reader.unused_columns)
        log.info(
            f"{reader.source.name} has other columns; if the text to tag has them too, "
            f"an --awesome CRF can learn from them with --features {unused}"
        )

    layout = text.layout if text.targets else reader.layouts[0]
    usual = hints.layout.features or {}
    features = {name: usual[name] or usual_values(column) for name, column in text.columns.items()}
    return replace(text, layout=layout._replace(features=features or None))


def text_of_records(records: Iterable[Record], reader: Reader, features: Sequence[str]) -> TokenTable:
    """Return a table of some of a reader's records. `features` names the feature columns that they hold."""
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
                if reader.read_options.with_origins:
                    origins.append(reader.origin_of(record))
                yield record.words, record.tags

    text = TokenTable.of(sentences())
    text = replace(text, columns=dict(zip(features, map(Column.of, feature_cells), strict=True)))
    text.passages = passages if any(passages) else ()
    text.origins = origins
    if any(mentions):
        cells = (each or [""] * length for each, length in zip(mentions, text.lengths, strict=True))
        text.mentions = Column.of(chain.from_iterable(cells))
    if not roles[0].name:
        return text
    numbered = [(text.tag_names, text.tags), *map(numbered_tags, more_tags)]
    columns = zip(roles, numbered, reader.layouts, strict=True)
    targets = {role.name: TargetColumn(*tags, layout, role.are_lemmas) for role, tags, layout in columns}
    return text.with_targets(targets)


def warn_of_unused_flags(readers: Sequence[Reader], flags: ReadOptions, what: str) -> None:
    """Warn if --labels or --unlabelled was given but applies to none of the files, which `what` describes."""
    needs = {"labels": "whole numbers as tags", "unlabelled": "lists of spans"}
    for flag, need in needs.items():
        if readers and getattr(flags, flag) and not any(flag in reader.flags_used for reader in readers):
            log.warning(f"--{flag} does not apply to {what}, which has no {need}")


def _warn_of_empty_brat_files(readers: Iterable[Reader], read_options: ReadOptions) -> None:
    """Count the .ann files that were named one by one together, as those of a folder are."""
    counts = LabelCounts()
    for reader in readers:
        if isinstance(reader.format, Brat):
            counts.add(reader.format.document)
    for level, note in counts.notes(".ann file", read_options):
        log.log(level, note)


def _is_raw_prose(reader: Reader, hints: ModelHints) -> bool:
    is_prose = reader.is_raw_prose(hints)
    if is_prose and reader.source.is_stream:
        raise ChaintagError(f"{reader.source.name} is raw prose, which training can cut only from a file")
    return is_prose


def _choose_rules_for(readers: Iterable[Reader], hints: ModelHints) -> Rules | None:
    """The tokenizer's rules that best fit the files' spans, or None if the files have no spans."""
    documents, characters = [], 0
    for document in chain.from_iterable(reader.labelled_documents() for reader in readers):
        documents.append(document)
        characters += len(document.text or "")
        if characters > _ENOUGH_TO_CHOOSE_RULES:
            break
    if not documents:
        return None
    texts = [document.text or "" for document in documents]
    labels = [document.labels or () for document in documents]
    rules = choose_rules(texts, labels, hints.frequency)
    if rules != Rules():
        log.info(f"Many spans do not fit the usual words or sentences, so this model cuts text {rules}")
    return rules


def _passage_to_keep(record: Record, reader: Reader) -> Passage | None:
    """The sentence in its running text, if it came from that, or has spacing to learn from."""
    if reader.read_options.with_spacing and (passage := reader.format.passage_of(record)):
        return (record.passage or passage)._replace(shows_spacing=True)
    return record.passage

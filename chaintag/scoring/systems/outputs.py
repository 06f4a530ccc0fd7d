"""Reading systems' outputs, and making sure that they are of the gold text."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from chaintag.corpora.cutting.english import plain_spelling
from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.reading.loading import read_one
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.reading.reader import Reader
from chaintag.corpora.tagsets import come_from, some_of
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.runtime.files import StrPath

log = logging.getLogger(__name__)


class Outputs(NamedTuple):
    """A gold text, and the same words as each system has tagged them."""

    gold: Text
    systems: Mapping[str, Text]


def for_outputs(reading: Reading, gold: Text) -> tuple[Reading, Known]:
    """How to read a system's file: it may have another format, and its tags are where they fit the gold ones."""
    unlabelled = "outside" if gold.has_offsets else None
    reading = replace(reading, format="auto", column=None, word_column=None, unlabelled=unlabelled, of_a_system=True)
    return replace(reading, gold_file=gold.origin_of(0).file if len(gold) else None), Known().after(gold)


def last_two_columns(file: StrPath, reading: Reading) -> Outputs:
    """The gold tags and the predicted ones from one file, as conlleval takes them, unless a header or --column says."""
    reader = Reader(file, reading)
    name, columns = reader.source.name, reading.columns or reader.gold_and_predicted_columns()
    remedy = "; name those with --column GOLD,PREDICTED, or give the system's file after --score"
    if len(columns) != 2:
        raise ChaintagError(f"{name} does not have columns of words, gold tags and predicted tags{remedy}")
    reader.reading = replace(reading, column=",".join(map(str, columns)))
    text = read_one(reader, Known())
    if len(text.answers) < 2:
        raise ChaintagError(f"{name} lacks a column of gold or predicted tags{remedy}")

    gold, predicted = map(text.of_column, text.answers)
    if not (come_from(predicted.given_tags(), gold.tag_names) or come_from(gold.given_tags(), predicted.tag_names)):
        found = " and ".join(f"({some_of(each.tag_names, 4)})" for each in (gold, predicted))
        raise ChaintagError(f"the gold and predicted columns of {name} have different kinds of tags, {found}{remedy}")
    return Outputs(gold, {name: predicted})


def check(outputs: Outputs) -> None:
    """Raise unless there is something to score, and every system has the gold text's sentences."""
    gold = outputs.gold
    if gold.raw_in_every_column.all():
        raise ChaintagError(f"{gold.origin_of(0).file or 'the gold data'} has no tags to score against")
    for name, output in outputs.systems.items():
        _check_words(gold, output, name)
        if output.raw_in_every_column.all():
            raise ChaintagError(f"{name} has no tags to score")
        if missing := np.count_nonzero((output.tags == NO_TAG) & (gold.tags != NO_TAG)):
            log.warning(f"{name} leaves {missing:,} tokens untagged, which count as wrong, and as outside any span")
        elif gold.agrees_with(output).all():
            log.warning(f"{name} has exactly the gold tags; are those really its predictions?")


def _check_words(gold: Text, output: Text, name: str) -> None:
    have_words = any(gold.types) and any(output.types)  # a program may give only tags

    def agree(wanted: _Token, found: _Token) -> bool:
        if have_words and wanted.form and found.form:  # our rules spell quotes as a model's training data did
            return wanted.form == found.form or plain_spelling(wanted.form) == plain_spelling(found.form)
        return (wanted.form is None) == (found.form is None)

    for wanted, found in zip_longest(_tokens(gold), _tokens(output)):
        if not (wanted and found and agree(wanted, found)):
            its, ours = _described(found, output, name), _described(wanted, gold, "the gold data")
            raise ChaintagError(f"the tokens do not line up: {its}, where {ours}")


class _Token(NamedTuple):
    form: str | None  # None ends the sentence
    sentence: int
    place: int  # in that


def _tokens(text: Text) -> Iterator[_Token]:
    for sentence, words in enumerate(text.split(text.words.tolist())):
        yield from (_Token(text.forms[word], sentence, place) for place, word in enumerate(words))
        yield _Token(None, sentence, max(0, len(words) - 1))


def _described(token: _Token | None, text: Text, name: str) -> str:
    if token is None:
        return f"{text.origin_of(0).file or name} has ended"
    origin = text.origin_of(token.sentence)
    place = f"{origin.file}, line" if origin.file else f"{name}, sentence"
    what = "ends a sentence" if token.form is None else f"has {token.form[:40]!r}" if token.form else "goes on"
    return f"{place} {origin.line_of(token.place)}, {what}"

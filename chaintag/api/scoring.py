"""`chaintag.score`: any systems' tags against the gold ones. It needs no model and no torch."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from chaintag.corpora.data import Columns, Data, are_paths, held, text_of_data
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.scoring.systems.outputs import Outputs, for_outputs, last_two_columns
from chaintag.scoring.systems.scores import Comparison


def score(
    gold: Data,
    *systems: Data,
    format: str = "auto",
    column: Columns | None = None,
    word_column: str | int | None = None,
    encoding: str | None = None,
    labels: str | Iterable[str] | None = None,
    unlabelled: str | None = None,
) -> dict[str, Any]:
    """Score the output of one or more systems, and compare them.

    Args:
        gold: Data as for `train`, or just a list of tags for each sentence.
        *systems: The same sentences as each system has tagged them, likewise. With none, `gold` is a file whose
            last two columns are the gold tags and the predicted ones.
        format: The gold file's format, if it is not to be detected.
        column: Its column of tags, by name or by number from 1; or a list of those.
        word_column: Its column of words.
        encoding: The files' encoding, if it is neither UTF-8 nor UTF-16.
        labels: Names for the tags 0, 1, ...
        unlabelled: What an empty list of gold spans means: "outside", which is the default, or "raw".

    Returns:
        The dictionary that `--score` writes to `--metrics`: the first system's `accuracy`, `spans` and so on,
        each one's under `systems`, and their `differences`.
    """
    reading = Reading.from_python(format, column, encoding, word_column, labels, unlabelled)
    return compare(gold, systems, reading).metrics()


def compare(gold: Data, systems: Iterable[Data], reading: Reading) -> Comparison:
    reading = replace(reading, with_origins=True)
    named = _named(systems)
    if named:
        gold_text = _text(gold, reading, Known(), chooses_rules=True)
        outputs = {name: _text(data, *for_outputs(reading, gold_text)) for name, data in named.items()}
        return Comparison(Outputs(gold_text, outputs))
    if not isinstance(gold, str | os.PathLike):
        raise ChaintagError("score() needs the gold data and then a system's, or the path of one file with both")
    return Comparison(last_two_columns(gold, reading))


def _named(systems: Iterable[Data]) -> dict[str, Data]:
    named: dict[str, Data] = {}
    for number, data in enumerate(systems, 1):
        name = os.fspath(data) if isinstance(data, str | os.PathLike) else f"system {number}"
        named[f"{name} ({number})" if name in named else name] = data
    return named


def _text(data: Data, reading: Reading, known: Known, chooses_rules: bool = False) -> Text:
    """The data's text. Sentences that are only tags get empty words."""
    items = held(data)
    if isinstance(items, list) and not are_paths(items) and all(map(_is_only_tags, items)):
        items = [[("", tag) for tag in tags] for tags in items]
    return text_of_data(items, reading, known, chooses_rules)


def _is_only_tags(sentence: Any) -> bool:
    is_list = (
        isinstance(sentence, Iterable) and not isinstance(sentence, str | Mapping) and hasattr(sentence, "__len__")
    )
    return is_list and all(isinstance(item, str) or not isinstance(item, Iterable) for item in sentence)

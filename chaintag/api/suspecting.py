"""`chaintag.suspects`: the sentences whose tags are most likely wrong. Given a frozen model, it needs no torch."""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from chaintag.corpora.arguments import column_names
from chaintag.corpora.data import Columns, Data, text_of_data
from chaintag.corpora.reading.options import Known, Reading
from chaintag.corpora.shares import HALF
from chaintag.corpora.tagsets import come_from
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.runtime import extras
from chaintag.scoring.suspects import Suspect, Suspects
from chaintag.tagging.methods import TaggingMethods
from chaintag.tagging.table_model import TableModel

log = logging.getLogger(__name__)


def suspects(
    data: Data,
    model: TaggingMethods | None = None,
    *,
    format: str = "auto",
    column: Columns | None = None,
    word_column: str | int | None = None,
    encoding: str | None = None,
    labels: str | Iterable[str] | None = None,
    unlabelled: str | None = None,
    **options: Any,
) -> list[dict[str, Any]]:
    """Rank the sentences whose given tags are most likely wrong.

    Args:
        data: Tagged data, as for `train`.
        model: The judge. Without one, each fifth of the data is judged by a new model of the rest.
        format: The files' format, if it is not to be detected.
        column: Their column of tags, by name or by number from 1; or a list of those.
        word_column: Their column of words.
        encoding: Their encoding, if it is neither UTF-8 nor UTF-16.
        labels: Names for the tags 0, 1, ...
        unlabelled: What an empty list of spans means: "outside", which is the default, or "raw".
        **options: Keywords of `train`, for those new models.

    Returns:
        A dictionary for each sentence that would be tagged otherwise, as `--suspects` writes it, the likeliest
        mistake first. For a program's own sentences, `file` is None and `line` counts them from 1.
    """
    reading = Reading.from_python(format, column, encoding, word_column, labels, unlabelled)
    if model is None:
        return by_cross_validation(data, reading, options)
    if not isinstance(model, TaggingMethods):
        raise ChaintagError(f"suspects() takes the data and then any model, but the second was {model!r:.60}")
    if options:
        raise ChaintagError(
            f"suspects() trains nothing when it is given a model, so it has no keyword {min(options)!r}"
        )
    return by_model(data, reading, model._table)


def by_cross_validation(data: Data, reading: Reading, options: dict[str, Any]) -> list[Suspect]:
    extras.require_torch("Cross-validation")
    from chaintag.api.cross_validation import cross_validated
    from chaintag.models.creation import with_filled_columns

    if refused := options.keys() & {"dev", "save_path", "teacher", "states"}:
        raise ChaintagError(f"{min(refused)} does not apply to the cross-validation for suspects")
    known = Known().with_features(column_names(options.get("features") or ()))
    text = with_filled_columns(_with_origins(data, reading.for_training(tokenizer=False), known), reading)
    if text.has_only_lemmas:
        raise ChaintagError("--suspects cannot judge lemmas, which have no probabilities")
    text = text.without_lemmas()
    if len(text.answers) == 1:
        text = text.of_column(*text.answers)
    return _reported(cross_validated(text, options | {"encoding": reading.encoding}))


def by_model(data: Data, reading: Reading, model: TableModel[Any]) -> list[Suspect]:
    text = _with_origins(data, reading, model.known)
    columns = [(each, text.of_column(name)) for name, each in model.models.items()]
    tagged = [(each, gold.select(~gold.raw)) for each, gold in columns if gold.has_tags]
    if columns and not any(
        each.induces_tags or come_from(gold.given_tags(), each.counts.tags) for each, gold in tagged
    ):
        raise ChaintagError("--suspects has nothing to judge: the data has none of the model's tags")
    if any(each.counts.has_counted(gold).mean() > HALF for each, gold in tagged):
        log.warning("The model was trained on this data, so it has learned its mistakes; to find those, use --train")
    found = Suspects()
    found.judge(model, text)
    return _reported(found)


def _with_origins(data: Data, reading: Reading, known: Known) -> Text:
    text = text_of_data(data, replace(reading, with_origins=True), known, chooses_rules=reading.to_learn)
    return replace(text, origins=list(map(text.origin_of, range(len(text)))))  # so that a part keeps its numbers


def _reported(found: Suspects) -> list[Suspect]:
    ranking = found.ranking()
    for remark in found.remarks():
        log.warning(remark)
    log.info(f"Found {len(ranking):,} suspects among {found.sentences:,} sentences")
    return ranking

"""Judging training data by models that have not seen it."""

from __future__ import annotations

import logging
from typing import Any

import numpy as np

from chaintag.api.training import train
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.features.gazetteer import read_gazetteers
from chaintag.scoring.suspects import Suspects
from chaintag.scoring.systems.scores import marks_spans, scores_by_sentence
from chaintag.tagging.choices import Decoding

log = logging.getLogger(__name__)

_FOLDS = 5
_LARGE = 100_000  # tokens, from which the feature CRF judges as well after a few passes as after many
_FEW_PASSES = {"rounds": 4, "is_brief": True}


def cross_validated(text: Text, options: dict[str, Any]) -> Suspects:
    """Judge each fold of the tagged sentences by a model of the rest, made by `train` with these `options`."""
    fold_of = _folds(text)
    is_usual = options.get("kind", "crf-awesome") == "crf-awesome" and not options.get("pretrained")
    if is_usual and text.has_words and text.tag_counts.sum() > _LARGE:
        options = _FEW_PASSES | options
    gazetteers = read_gazetteers(options.get("gazetteer"), options.get("encoding"))  # once: one may be a generator
    options = options | {"gazetteer": gazetteers}
    suspects = Suspects()
    totals: dict[str, np.ndarray] = {}  # the numerator and the denominator of each column's score
    for fold in range(_FOLDS):
        log.info(f"Cross-validation: fold {fold + 1} of {_FOLDS}")
        held = text.select(fold_of == fold)
        model = train(Corpus(text.select(fold_of != fold)), **options)._table  # type: ignore[arg-type]
        suspects.judge(model, held)
        for name, tagging in model.tag_columns(held, Decoding()).items():
            of_fold = scores_by_sentence(held.of_column(name), tagging.as_text(), marks_spans(text.of_column(name)))
            totals[name] = totals.get(name, 0) + of_fold.sum(0)

    for name, (numerator, denominator) in totals.items():
        measure = "F1" if marks_spans(text.of_column(name)) else "accuracy"
        log.info(
            f"Cross-validated {measure}{f' in column {name}' if name else ''}: {numerator / max(1, denominator):.2%}"
        )
    return suspects


def _folds(text: Text) -> np.ndarray:
    """(S,) the fold of each sentence, or -1 for a raw one. Copies of a sentence share theirs."""
    numbers: dict[object, int] = {}
    is_raw = text.raw_in_every_column.tolist()
    keys = zip(text.sentence_keys(), is_raw, strict=True)
    folds = np.array([-1 if raw else numbers.setdefault(key, len(numbers)) % _FOLDS for key, raw in keys])
    if len(numbers) < _FOLDS:
        raise ChaintagError(f"--suspects needs at least {_FOLDS} different tagged sentences, and has {len(numbers)}")
    return folds

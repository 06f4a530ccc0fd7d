"""Warnings about training, each with the likely cause: of inputs that would mislead it, and of a run gone wrong."""

from __future__ import annotations

import logging

import numpy as np
from torch import Tensor

from chaintag.batches import Dataset
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.text import TokenTable
from chaintag.corpora.token_data import Column
from chaintag.inference.frozen import baseline_tagging
from chaintag.layers.feature_scores import gazetteer_coverage
from chaintag.models.base import Model
from chaintag.optimization.config import TrainConfig
from chaintag.scoring.scorer import headline_score
from chaintag.training.loop import Progress
from chaintag.trellis import NO_TAG

log = logging.getLogger(__name__)

_LEAK_ERROR_SHARE = 0.02  # of the errors made by always guessing the commonest tag
_USELESS_COVERAGE = 0.05
_FAST_GAIN = 0.05  # of the watched loss, in one evaluation
_NOISE = 0.002  # a smaller change is a token or two
_USUAL_LAYERS = ("transitions.", "words.", "unknown_words.")


# Before the run


def warn_of_doubtful_inputs(model: Model, data: Dataset) -> None:
    """Warn of a feature column that gives away the tags, and of a lexicon or a gazetteer that can teach nothing."""
    text = data.text
    for name in model.settings.features:
        if _gives_away_tags(text.columns[name], text, has_spans=bool(model.counts.span_rules)):
            log.warning(
                f"The --features column {name} gives away the tags, so the score will be false "
                "unless new text comes with that column filled in"
            )
    if model.lexicon and not model.encoder_owner:
        share = model.lexicon.covers(text.forms)[text.words].mean()
        log.info(f"The lexicon has a vector for {share:.1%} of the training tokens")
        if share < _USELESS_COVERAGE:
            log.warning(
                f"The lexicon covers only {share:.1%} of the training tokens, so it can teach next to nothing; "
                "is it for this language, with a word and then its vector on each line?"
            )
    for gazetteer in model.gazetteers:
        share = data.cached(gazetteer_coverage, gazetteer)
        if share == 0:
            log.warning(
                f"No name in {gazetteer.label} occurs in the tagged text, so it can teach nothing; "
                "is there just one name on each line?"
            )
        elif share == 1:
            log.warning(f"Every name in {gazetteer.label} is in the tagged text already, so it adds nothing")


def _gives_away_tags(column: Column, text: TokenTable, has_spans: bool) -> bool:
    """Whether each value of the column that recurs has one tag, or for spans one type, and most values do recur."""
    tagged = text.tags != NO_TAG
    targets = SpanTags(text.tag_names).type_numbers[text.tags[tagged]] if has_spans else text.tags[tagged]
    if len(np.unique(targets)) == 1:  # spans of one type, side by side
        targets = text.tags[tagged]
    cells = column.cells[tagged]
    pairs, counts = np.unique(np.stack([cells, targets], 1), axis=0, return_counts=True)
    right = np.zeros(len(column.values), np.int64)  # for each value, by guessing its commonest tag
    np.maximum.at(right, pairs[:, 0], counts)

    errors = len(cells) - right.sum()
    errors_by_chance = len(cells) - np.bincount(targets).max()
    has_few_values = np.count_nonzero(right) <= max(2 * len(text.tag_names), 0.01 * len(cells))
    return bool(errors < _LEAK_ERROR_SHARE * errors_by_chance and has_few_values)


def copy_users_parameters(model: Model) -> dict[str, Tensor]:
    """Copy any parameters that a user's own code has added to an HMM or a plain CRF."""
    if not (model.custom_code and model.kind in ("hmm", "crf")):
        return {}
    named = model.network.named_parameters()
    return {name: value.detach().clone() for name, value in named if not name.startswith(_USUAL_LAYERS)}


# After the run


def warn_of_idle_parameters(model: Model, before: dict[str, Tensor], config: TrainConfig) -> None:
    """Warn of each of the user's own parameters that still has the value that it had `before` training."""
    for name, value in before.items():
        if value.equal(model.network.get_parameter(name)):
            cause = "only --method sgd trains it, unless m_step sets it"
            if config.method == "sgd":
                cause = "it had no gradient, or no step was kept. An HMM meets no unknown word in training"
            log.warning(f"Training left self.{name} as it was: {cause}")


def warn_of_useless_run(progress: Progress, untrained: bool, went_back: bool) -> None:
    """Warn if the steps taught nothing to a model that was `untrained`, or that `went_back` to how it started."""
    watched = [point.watched for point in progress.history]
    if len(watched) > 1 and len(set(watched)) == 1 and watched[0] > 0:
        log.warning(
            "The watched loss never changed, so early stopping was blind; "
            "the dev data may lack this model's tags, or --lr may be far too small"
        )
    elif untrained and not progress.best_seen and progress.best > 0:
        log.warning(
            "Training never improved on the untrained model, which is the one kept; "
            "--lr or --reg may be too large, or the dev data may be tagged differently"
        )
    if went_back or not (untrained or progress.best_seen):
        outcome = "which is the one kept, so it has not learned" if went_back else "so it has only counted the words of"
        log.warning(
            f"Training never improved on the starting model, {outcome} these files; "
            "give --dev data that resembles them, a smaller --lr, or --no_early_stopping; --fresh starts anew"
        )


def warn_if_worse(error_before: float, error: float) -> None:
    """Warn if new counts have harmed a model that only counts, and so cannot go back to how it started."""
    if error > error_before + _NOISE:
        log.warning(
            f"With the counts of these files, the error on the dev data rose from {error_before:.2%} to {error:.2%}"
        )


def warn_if_cut_short(progress: Progress, config: TrainConfig) -> None:
    """Warn if a run that has reached its step limit was still improving fast."""
    finished_its_schedule = (config.warmup or config.is_brief) and not config.max_steps
    if finished_its_schedule or len(progress.history) < 2 or progress.best == 0:
        return
    # The last interval may be a short one, so look back over a quarter of the run if that is longer.
    earlier = [point.watched for point in progress.history if point.sentences <= 0.75 * progress.seen]
    before = min(earlier, default=progress.history[0].watched)
    if before - progress.best > max(_FAST_GAIN * abs(before), _NOISE):
        remedy = "raise --max_steps" if config.max_steps else "give a larger --max_steps, or a larger --lr"
        log.warning(
            f"Training stopped at its limit of {progress.seen:,} sentences while still improving fast "
            f"(the loss fell from {before:.4f} to {progress.best:.4f}); {remedy}"
        )


def warn_if_below_baseline(model: Model, score: float, dev: TokenTable, config: TrainConfig, in_column: str) -> None:
    """Warn if the model's `score` on the dev data is below that of giving each word its most frequent tag."""
    measure, baseline = headline_score(model, dev, baseline_tagging(model, dev))
    if score < baseline - _NOISE:
        if config.no_early_stopping:
            cause = "--no_early_stopping keeps the last model, better or not"
        elif model.settings.lexicon_only:
            cause = "with --lexicon_only, a word has no parameters of its own"
        elif config.reg:
            cause = "--reg may be too large"
        elif config.smoothing > 0.1:
            cause = "--lambda may be too large"
        else:
            cause = "it may need more steps, another --lr, or more tagged data"
        log.warning(
            f"The model's {measure}{in_column} on the dev data, {score:.2%}, is below the {baseline:.2%} "
            f"of giving each word its most frequent tag; {cause}"
        )

"""Saying so when a run has gone wrong, with the likely cause."""

from __future__ import annotations

import logging

from chaintag.core.model import Model
from chaintag.corpora.text import Text
from chaintag.frozen.baseline import baseline_tagging
from chaintag.optimization.recipe import Recipe
from chaintag.scoring.scorer import Scorer
from chaintag.training.loop import Progress

log = logging.getLogger(__name__)

_FAST_GAIN = 0.05  # of the watched loss, in one evaluation
_NOISE = 0.002  # a smaller change is a token or two


def warn_of_useless_run(progress: Progress, untrained: bool) -> None:
    """Warn if the steps taught nothing to a model that was `untrained`, or else trained on other data."""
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
    elif not (untrained or progress.best_seen):
        log.warning(
            "Training never improved on the starting model, which is the one kept, so it has not learned these files; "
            "give --dev data that resembles them, a smaller --lr, or --no_early_stopping"
        )


def warn_if_cut_short(progress: Progress, recipe: Recipe) -> None:
    """Warn if a run that has reached its step limit was still improving fast."""
    finished_its_schedule = (recipe.warmup or recipe.is_brief) and not recipe.max_steps
    if finished_its_schedule or len(progress.history) < 2 or progress.best == 0:
        return
    # The last interval may be a short one, so look back over a quarter of the run if that is longer.
    earlier = [point.watched for point in progress.history if point.sentences <= 0.75 * progress.seen]
    before = min(earlier, default=progress.history[0].watched)
    if before - progress.best > max(_FAST_GAIN * abs(before), _NOISE):
        remedy = "raise --max_steps" if recipe.max_steps else "give a larger --max_steps, or a larger --lr"
        log.warning(
            f"Training stopped at its limit of {progress.seen:,} sentences while still improving fast "
            f"(the loss fell from {before:.4f} to {progress.best:.4f}); {remedy}"
        )


def warn_if_below_baseline(model: Model, score: float, dev: Text, recipe: Recipe, in_column: str) -> None:
    """Warn if the model's `score` on the dev data is below that of giving each word its most frequent tag."""
    measure, baseline = Scorer.of(dev, baseline_tagging(model, dev), model).headline()
    if score < baseline - _NOISE:
        if recipe.no_early_stopping:
            cause = "--no_early_stopping keeps the last model, better or not"
        elif model.settings.lexicon_only:
            cause = "with --lexicon_only, a word has no parameters of its own"
        elif recipe.reg:
            cause = "--reg may be too large"
        elif recipe.smoothing > 0.1:
            cause = "--lambda may be too large"
        else:
            cause = "it may need more steps, another --lr, or more tagged data"
        log.warning(
            f"The model's {measure}{in_column} on the dev data, {score:.2%}, is below the {baseline:.2%} "
            f"of giving each word its most frequent tag; {cause}"
        )

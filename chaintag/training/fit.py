"""`fit`, the one way in to training: for the command line, for Python, for a teacher and for cross-validation."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from chaintag.core.multi_model import MultiModel
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.runtime.files import StrPath
from chaintag.tagging.info import Info, file_records
from chaintag.training import saving
from chaintag.training.loop import Stopped
from chaintag.training.options import checked_options
from chaintag.training.stopping import WatchedLoss
from chaintag.training.trainer import Trainer

log = logging.getLogger(__name__)

Loss = Callable[[MultiModel], Any]


class Sources(NamedTuple):
    """Where a run's data came from. The model remembers that, and is never saved over one of those files."""

    paths: Mapping[str, Sequence[StrPath | None]] = {}  # by role, such as train or dev
    flags: Mapping[str, Any] = {}  # those that are not options of training
    teacher: str | None = None

    def record(self) -> Info:
        return {"flags": dict(self.flags), "files": file_records(**self.paths), "teacher": self.teacher}

    def all_paths(self) -> list[StrPath | None]:
        return [path for paths in self.paths.values() for path in paths]


class Saving(NamedTuple):
    """Where a run keeps its checkpoints, and its model if it is interrupted or finishes."""

    path: StrPath
    when_interrupted: bool = True
    when_finished: bool = True
    has_checkpoints: bool = True
    is_fresh: bool = False  # whether it may replace any kind of file


def fit(
    start: Callable[[], MultiModel],
    corpus: Corpus,
    dev: Text | None,
    options: Mapping[str, Any],
    loss: str | Loss | None = None,
    sources: Sources = Sources(),  # noqa: B008
    to: Saving | None = None,
) -> MultiModel:
    """Train a model, and return it.

    Args:
        start: Gives the model to train, new or not. It is called again for each further value of λ.
        corpus: The sentences to learn from.
        dev: The sentences to stop on. Without them, that is the corpus.
        options: Fields of a `Recipe`. `smoothing` may be a list, of which the best is kept.
        loss: What to stop on: a function of the model, or a name. By default, the error if `dev` has tags.
        sources: The files that the data came from.
        to: Where to save.
    """
    options = checked_options(options)
    lambdas = options.pop("smoothing", [None])
    watched = loss if callable(loss) else WatchedLoss(dev or corpus.text, loss)
    # A checkpoint holds only one run.
    checkpoint_beside = to.path if to and to.has_checkpoints and len(lambdas) == 1 else None
    record = sources.record()

    models: list[MultiModel] = []
    for smoothing in lambdas:
        model = start()
        if model in models:
            raise ChaintagError("training in place takes one value of λ; give several to chaintag.train")
        models.append(model)
        if to:
            saving.claim(model, to.path, sources.all_paths(), to.is_fresh)
        its_options = options if smoothing is None else options | {"smoothing": smoothing}
        trainer = Trainer(model, corpus, its_options, watched, dev, checkpoint_beside, record)
        try:
            with model.suitable_threads():
                trainer.train()
        except Stopped as stop:
            if to and to.when_interrupted:
                saving.save(models[0] if len(models) == 1 else min(models, key=watched), to.path)
            stop.has_checkpoint = bool(checkpoint_beside) and trainer.took_steps
            raise

    best = models[0] if len(models) == 1 else _best_of(models, lambdas, watched)
    if to and to.when_finished:
        saving.save_finished(best, to.path)
    return best


def _best_of(models: list[MultiModel], lambdas: list[float], loss: Loss) -> MultiModel:
    losses = [float(loss(model)) for model in models]
    best = losses.index(min(losses))
    tried = ", ".join(f"{smoothing:g}: {value:.4f}" for smoothing, value in zip(lambdas, losses, strict=True))
    log.info(f"Chose λ = {lambdas[best]:g}; the loss for each was {tried}")
    return models[best]

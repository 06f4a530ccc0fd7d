"""`fit`, the one way in to training, and saving a model so that no run, however it ends, loses a file or its training.

The command line, the Python API, a teacher and cross-validation all call `fit`.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from chaintag import files, process
from chaintag.corpora.corpus import Corpus
from chaintag.corpora.text import TokenTable
from chaintag.errors import ChaintagError
from chaintag.files import StrPath
from chaintag.inference.info import Info, file_records
from chaintag.models import serialization
from chaintag.models.pipeline import TrainablePipeline
from chaintag.training.loop import TrainingInterrupted
from chaintag.training.trainer import Trainer, checked_options
from chaintag.training.validation import WatchedLoss

log = logging.getLogger(__name__)

_Loss = Callable[[TrainablePipeline], Any]


class DataSources(NamedTuple):
    """Where a run's data came from. The model remembers that, and is never saved over one of those files."""

    paths: Mapping[str, Sequence[StrPath | None]] = {}  # by role, such as train or dev
    flags: Mapping[str, Any] = {}  # apart from the options of training
    teacher: str | None = None
    has_guessed_dev: bool = False  # whether the dev data's tags are a model's guesses, which give no true score

    def all_paths(self) -> list[StrPath | None]:
        return [path for paths in self.paths.values() for path in paths]


class SaveOptions(NamedTuple):
    """Where a run keeps its checkpoints, and its model if it is interrupted or finishes."""

    path: StrPath
    when_interrupted: bool = True
    when_finished: bool = True
    has_checkpoints: bool = True
    is_fresh: bool = False  # whether it may replace any kind of file


def fit(
    start: Callable[[], TrainablePipeline],
    corpus: Corpus,
    dev: TokenTable | None,
    options: Mapping[str, Any],
    loss: str | _Loss | None = None,
    sources: DataSources = DataSources(),  # noqa: B008
    to: SaveOptions | None = None,
) -> TrainablePipeline:
    """Train a model, and return it.

    Args:
        start: Returns the model to train, new or not. It is called again for each further value of λ.
        corpus: The sentences to learn from.
        dev: The sentences to stop on. Without them, that is the corpus.
        options: Fields of a `TrainConfig`. `smoothing` may be a list, of which the best is kept.
        loss: What to stop on: a function of the model, or a name. By default, the error if `dev` has tags.
        sources: The files that the data came from.
        to: Where to save.
    """
    options = checked_options(options)
    lambdas = options.pop("smoothing", [None])
    watched = loss if callable(loss) else WatchedLoss(dev or corpus.text, loss)
    # A checkpoint holds only one run.
    checkpoint_beside = to.path if to and to.has_checkpoints and len(lambdas) == 1 else None
    record: Info = {"flags": dict(sources.flags), "files": file_records(**sources.paths), "teacher": sources.teacher}

    models: list[TrainablePipeline] = []
    for smoothing in lambdas:
        model = start()
        if model in models:
            raise ChaintagError("training in place takes one value of λ; give several to chaintag.train")
        models.append(model)
        if to:
            _claim_path(model, to, sources.all_paths())
        run_options = options if smoothing is None else options | {"smoothing": smoothing}
        trainer = Trainer(model, corpus, run_options, watched, dev, checkpoint_beside, record)
        try:
            with model.suitable_threads():
                trainer.train(is_measured=not sources.has_guessed_dev)
        except TrainingInterrupted as stop:
            if to and to.when_interrupted:
                save_model(models[0] if len(models) == 1 else min(models, key=watched), to.path)
            stop.has_checkpoint = bool(checkpoint_beside) and trainer.took_steps
            raise

    best = models[0] if len(models) == 1 else _best_of(models, lambdas, watched)
    if to and to.when_finished:
        _save_finished(best, to.path)
    return best


def _best_of(models: list[TrainablePipeline], lambdas: list[float], loss: _Loss) -> TrainablePipeline:
    """Return the model whose λ gave the least loss."""
    losses = [float(loss(model)) for model in models]
    best = losses.index(min(losses))
    tried = ", ".join(f"{smoothing:g}: {value:.4f}" for smoothing, value in zip(lambdas, losses, strict=True))
    log.info(f"Chose λ = {lambdas[best]:g}; the loss for each was {tried}")
    return models[best]


# Saving


def _claim_path(model: TrainablePipeline, to: SaveOptions, inputs: Iterable[StrPath | None]) -> None:
    """Check that the model may be saved, and note what is at its path now, in case another run changes that."""
    kind = "fresh model" if to.is_fresh else "model"
    files.check_outputs([(kind, to.path), (kind, files.checkpoint_path(to.path))], inputs)
    model.record_file_version(to.path)


def save_model(model: TrainablePipeline, path: StrPath) -> None:
    """Write the model. A file that it was loaded from is kept as PATH.previous, and another run's under a number."""
    if not process.is_first():
        return
    seen = model.files_seen.get(os.path.realpath(path))
    with files.replacing(path) as stream:
        serialization.write(model, stream)
        if seen and os.path.isfile(path) and files.version(path) != seen.version:
            log.warning(f"Another run has changed {path} meanwhile; its model is kept as {files.set_aside(path)}")
        elif seen and os.path.isfile(path) and seen.was_loaded:
            files.duplicate(path, files.previous_path(path))
            log.info(f"The model that was loaded is kept as {files.previous_path(path)}")
    model.record_file_version(path, again=True)


def _save_finished(model: TrainablePipeline, path: StrPath) -> None:
    """Write a model whose training is over, and remove its checkpoint."""
    save_model(model, path)
    if process.is_first():
        files.checkpoint_path(path).unlink(missing_ok=True)


@contextmanager
def saved_unless_it_fails(model: TrainablePipeline, path: StrPath, was_trained: bool) -> Iterator[None]:
    """Save the model before the block. If the block fails, restore the earlier file, and keep the model beside it."""
    try:
        with files.restored_on_failure(path), files.restored_on_failure(files.previous_path(path)):
            if was_trained:
                _save_finished(model, path)
                log.info(f"Saved the model to {path}")
            else:
                save_model(model, path)
            yield
    except BrokenPipeError:  # the reader has seen enough, which is no failure
        raise
    except Exception:
        if was_trained:
            _rescue(model, path)
        raise


def _rescue(model: TrainablePipeline, save_path: StrPath) -> None:
    """Keep the training that a failed run has done, without replacing anything."""
    path = f"{save_path}.{os.getpid()}.new" if os.path.exists(save_path) else save_path
    with suppress(ChaintagError):  # the disk may be the trouble
        save_model(model, path)
        log.warning(f"The run failed after training; the trained model is in {path}")

"""Saving a model so that no run, however it ends, loses a file or its training."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from chaintag.core import model_file
from chaintag.core.multi_model import MultiModel
from chaintag.errors import ChaintagError
from chaintag.runtime import files, guard, processes
from chaintag.runtime.files import StrPath

log = logging.getLogger(__name__)


def claim(model: MultiModel, path: StrPath, inputs: Iterable[StrPath | None] = (), is_fresh: bool = False) -> None:
    """Check that the model may be saved at `path`, and note what is there now, in case another run changes it."""
    kind = "fresh model" if is_fresh else "model"
    outputs = [(kind, path), (kind, files.checkpoint_path(path))]
    guard.check_outputs(outputs, inputs)
    model.note_file(path)


def save(model: MultiModel, path: StrPath) -> None:
    """Write the model. It keeps the file that it was loaded from as PATH.previous, and another run's under a number."""
    if not processes.is_first():
        return
    seen = model.files_seen.get(os.path.realpath(path))
    with files.replacing(path) as stream:
        model_file.write(model, stream)
        if seen and os.path.isfile(path) and files.version(path) != seen.version:
            log.warning(f"Another run has changed {path} meanwhile; its model is kept as {guard.set_aside(path)}")
        elif seen and os.path.isfile(path) and seen.was_loaded:
            files.duplicate(path, files.previous_path(path))
            log.info(f"The model that was loaded is kept as {files.previous_path(path)}")
    model.note_file(path, again=True)


def save_finished(model: MultiModel, path: StrPath) -> None:
    """Write a model whose training is over, and remove its checkpoint."""
    save(model, path)
    if processes.is_first():
        files.checkpoint_path(path).unlink(missing_ok=True)


@contextmanager
def saved_unless_it_fails(model: MultiModel, path: StrPath, was_trained: bool) -> Iterator[None]:
    """Save the model before the block. If that fails, put back the earlier file, and keep the new one beside it."""
    try:
        with files.restored_on_failure(path), files.restored_on_failure(files.previous_path(path)):
            (save_finished if was_trained else save)(model, path)
            if was_trained:
                log.info(f"Saved the model to {path}")
            yield
    except BrokenPipeError:  # the reader has seen enough, which is no failure
        raise
    except Exception:
        if was_trained:
            _rescue(model, path)
        raise


def _rescue(model: MultiModel, save_path: StrPath) -> None:
    """Keep the training that a failed run has done, without replacing anything."""
    path = f"{save_path}.{os.getpid()}.new" if os.path.exists(save_path) else save_path
    with suppress(ChaintagError):  # the disk may be the trouble
        save(model, path)
        log.warning(f"The run failed after training; the trained model is in {path}")

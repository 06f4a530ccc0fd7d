"""Saving the model so that no run, however it ends, loses a file or its training."""

from __future__ import annotations

import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from chaintag.errors import ChaintagError
from chaintag.runtime import archive, files, processes

log = logging.getLogger(__name__)


def check_replaceable(args: Namespace) -> None:
    """Refuse to overwrite anything but a model of ours, unless there is a --fresh."""
    if not (args.save_path and os.path.isfile(args.save_path)) or (args.fresh and args.train):
        return
    try:
        archive.load(args.save_path)
    except ChaintagError as error:
        remedy = "to replace it, add --fresh" if args.train else "remove it, or save elsewhere"
        raise ChaintagError(f"{error}; {remedy}") from error


@contextmanager
def saved(model: Any, args: Namespace) -> Iterator[None]:
    """Write the model now, but let it replace an earlier one only if the block does not fail."""
    if not (args.save_path and processes.is_first()):
        yield
        return
    from chaintag.core import model_file

    stop = None
    try:
        with files.replacing(args.save_path) as stream:
            model_file.write(model, stream)
            stream.flush()
            try:
                yield
            except (BrokenPipeError, KeyboardInterrupt) as error:  # no fault of the run's
                stop = error
    except Exception:
        if args.train:
            _rescue(model, args.save_path)
        raise
    if args.train:
        files.checkpoint_path(args.save_path).unlink(missing_ok=True)
        log.info(f"Saved the model to {args.save_path}")
    if stop:
        raise stop


def _rescue(model: Any, save_path: str) -> None:
    """Keep the training that a failed run has done, without replacing anything."""
    from chaintag.core import model_file

    path = f"{save_path}.{os.getpid()}.new" if os.path.exists(save_path) else save_path
    with suppress(ChaintagError):  # the disk may be the trouble
        model_file.save(model, path)
        log.warning(f"The run failed after training; the trained model is in {path}")


def path_for_interruptions() -> str:
    """Where a run that was not to save anything keeps its work, if it is cut short."""
    return f"interrupted-{os.getpid()}.pkl"


def after_interruption(model: Any, save_path: str | None, has_checkpoint: bool) -> None:
    """Save the best model so far, and say how to go on."""
    from chaintag.core import model_file

    path = save_path or path_for_interruptions()
    if processes.is_first():
        model_file.save(model, path)
    resume = files.checkpoint_path(path) if has_checkpoint else path
    log.warning(f"Interrupted. The best model so far is in {path}; to go on, run again with --checkpoint {resume}")

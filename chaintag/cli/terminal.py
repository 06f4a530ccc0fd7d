"""Running a program in a terminal: its log, one-line errors, the exit status, and its garbage collector."""

from __future__ import annotations

import gc
import importlib
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from chaintag.errors import ChaintagError, require_torch
from chaintag.process import unwinding_on_sigterm

log = logging.getLogger("chaintag")

_running = threading.RLock()  # the logger, the random state and the number of threads belong to the whole process


def run(program: Callable[[], None]) -> int:
    """Run a program, and return the exit status: 2 for a user's mistake, and 128 + n after signal n."""
    try:
        with _running, unwinding_on_sigterm(), _logging_to_console(), _unfreezing_afterwards():
            program()
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt as stop:
        return 128 + getattr(stop, "signal", signal.SIGINT)
    except (ChaintagError, OSError) as error:
        return _fail(str(error))
    except (MemoryError, RuntimeError) as error:
        if not _is_out_of_memory(error):
            raise
        return _fail("out of memory; try a smaller model or --batch_size")
    return 0


def as_whole_process(main: Callable[[], int]) -> int:
    """Run `main` as the last thing that this process does, and return the exit status."""
    status = main()
    gc.freeze()  # or else, at exit, the collector would search torch's and numba's objects for a fifth of a second
    return status


def _fail(message: str) -> int:
    print("Error:", message.replace("\n", "\\n"), file=sys.stderr)
    return 2


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError) or "out of memory" in str(error) or "allocate memory" in str(error)


# The log


def set_verbosity(verbose: bool, quiet: bool) -> None:
    if verbose:
        log.setLevel(logging.DEBUG)
    else:
        log.setLevel(logging.WARNING if quiet else logging.INFO)


def mute(muted: bool) -> None:
    """Silence the log, or turn it back on. Of the processes that share one job, only the first logs."""
    for handler in log.handlers:
        if isinstance(handler, _ConsoleHandler):
            handler.muted = muted


def result(line: str) -> None:
    """Show a line of results, even under --quiet."""
    log.critical(line)


@contextmanager
def _logging_to_console() -> Iterator[None]:
    handlers, level, propagate = log.handlers, log.level, log.propagate
    log.handlers = [_ConsoleHandler()]
    log.propagate = False
    try:
        yield
    finally:
        log.handlers = handlers
        log.propagate = propagate
        log.setLevel(level)


class _ConsoleHandler(logging.Handler):
    """A log handler that shows each warning or note only once, and above any progress bar."""

    def __init__(self) -> None:
        super().__init__()
        self.muted = False
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        gist, _, _ = message.partition("; the first:")
        is_result = record.levelno == logging.CRITICAL  # two systems may well have the same line
        if self.muted or (gist in self._shown and not is_result):
            return
        self._shown.add(gist)
        if record.levelno == logging.WARNING:
            message = f"Warning: {message}"
        tqdm = sys.modules.get("tqdm")  # if there may be a progress bar, the line must go above it
        write = tqdm.tqdm.write if tqdm else print
        with suppress(OSError):  # the terminal may have closed, which is no reason to lose a model
            write(message, file=sys.stderr)


# The garbage collector


def import_torch(purpose: str) -> None:
    """Import torch and the models, or raise an error that says `purpose` needs them.

    The garbage collector is kept off torch's million objects, while they are made and until `run` ends.
    """
    require_torch(purpose)
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        importlib.import_module("chaintag.models.kinds")
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _unfreezing_afterwards() -> Iterator[None]:
    """Undo `import_torch`'s `gc.freeze` after the block, so that a calling script still has its garbage collected."""
    had_frozen_objects = gc.get_freeze_count() > 0
    try:
        yield
    finally:
        if not had_frozen_objects:
            gc.unfreeze()


@contextmanager
def collecting_rarely() -> Iterator[None]:
    """Run the garbage collector rarely. Tagging makes many small lists and no cycles for it to find."""
    thresholds = gc.get_threshold()
    gc.set_threshold(10**6, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)

"""How a program of ours meets the terminal: calm logs, one-line errors, and the right exit status."""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from . import ChaintagError

log = logging.getLogger("chaintag")

_running = threading.RLock()  # the logger, the random state and the number of threads belong to the whole process


class _Console(logging.Handler):
    """Says each thing once, and above any progress bar."""

    def __init__(self) -> None:
        super().__init__()
        self.muted = False
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        gist = message.partition("; the first:")[0]
        if gist not in self._said and not self.muted:
            self._said.add(gist)
            write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
            write("Warning: " * (record.levelno == logging.WARNING) + message, file=sys.stderr)


def set_verbosity(verbose: bool, quiet: bool) -> None:
    log.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)


def mute(muted: bool) -> None:
    """Of processes that share one job, only the first speaks."""
    for handler in log.handlers:
        if isinstance(handler, _Console):
            handler.muted = muted


def show(text: str) -> None:
    """Write to standard output, with a stand-in for any character that its encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    sys.stdout.write(text.encode(encoding, "replace").decode(encoding))


def result(line: str) -> None:
    """Shown even under --quiet."""
    log.critical(line)


@contextmanager
def importing() -> Iterator[None]:
    """Keep the garbage collector off torch's million objects, while they are made and afterwards."""
    first = "torch" not in sys.modules and gc.isenabled()
    if first:
        gc.disable()
    try:
        yield
    finally:
        if first:
            gc.freeze()
            gc.enable()


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.signal = number


def _interrupt(number: int, frame: object) -> None:
    raise Interrupted(number)


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Unwinding removes half-written files. Only the main thread receives signals."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


@contextmanager
def _logging_to_console() -> Iterator[None]:
    handlers, level, propagate = log.handlers, log.level, log.propagate
    log.handlers = [_Console()]
    log.propagate = False
    try:
        yield
    finally:
        log.handlers = handlers
        log.propagate = propagate
        log.setLevel(level)


def run(program: Callable[[], None]) -> int:
    """Run it, and return the exit status: 2 for a user's mistake, and 128 + n after signal n."""
    try:
        with _running, _unwinding_on_sigterm(), _logging_to_console():
            program()
        return 0
    except BrokenPipeError:  # the reader has seen enough, as `head` does
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt as stop:
        return 128 + getattr(stop, "signal", signal.SIGINT)
    except (ChaintagError, OSError, MemoryError, RuntimeError) as error:
        short_of_memory = (
            isinstance(error, MemoryError) or "out of memory" in str(error) or "allocate memory" in str(error)
        )
        if isinstance(error, RuntimeError) and not short_of_memory:
            raise
        message = "out of memory; try a smaller model or --batch_size" if short_of_memory else str(error)
        print("Error:", message.replace("\n", "\\n"), file=sys.stderr)
        return 2

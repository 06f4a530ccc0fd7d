"""How a program of ours meets the terminal: calm logs, one-line errors, and the right exit status."""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from . import ChaintagError

log = logging.getLogger("chaintag")


class _Console(logging.Handler):
    """Says each thing once, and above any progress bar."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        gist = message.partition("; the first:")[0]
        if gist not in self._said and os.environ.get("RANK", "0") == "0":
            self._said.add(gist)
            write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
            write("Warning: " * (record.levelno == logging.WARNING) + message, file=sys.stderr)


def set_verbosity(verbose: bool, quiet: bool) -> None:
    log.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)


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


def run(program: Callable[[], None]) -> int:
    """Run it, and return the exit status: 2 for a user's mistake, and 128 + n after signal n."""
    handler, previous = _Console(), signal.signal(signal.SIGTERM, _interrupt)  # unwinding removes half-written files
    level, propagate, log.propagate = log.level, log.propagate, False
    outer, log.handlers = log.handlers, [handler]
    try:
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
    finally:
        log.handlers = outer
        log.setLevel(level)
        log.propagate = propagate
        signal.signal(signal.SIGTERM, previous)

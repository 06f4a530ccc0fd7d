"""Ctrl-C, SIGTERM and SIGHUP. Only the main thread receives them, so in any other these blocks do nothing."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager


class Interrupted(KeyboardInterrupt):
    """One of those signals, with the signal's number."""

    def __init__(self, number: int) -> None:
        super().__init__()
        self.signal = number


def unwinding_on_sigterm() -> AbstractContextManager[None]:
    """Make SIGTERM and SIGHUP exceptions, since unwinding removes half-written files."""

    def interrupt(number: int, frame: object) -> None:
        raise Interrupted(number)

    return _handling([signal.SIGTERM, *_hang_up()], interrupt)


@contextmanager
def deferred() -> Iterator[list[int]]:
    """Note a first signal in the list, so that the step in hand can finish. A second stops at once."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if received and number not in _hang_up():  # a closing terminal may send that twice
            raise KeyboardInterrupt
        received.append(number)

    with _handling([signal.SIGINT, signal.SIGTERM, *_hang_up()], note):
        yield received


def _hang_up() -> list[int]:
    """SIGHUP, unless the system has none, or `nohup` has said to ignore it."""
    number = getattr(signal, "SIGHUP", None)
    return [] if number is None or signal.getsignal(number) == signal.SIG_IGN else [number]


@contextmanager
def _handling(numbers: Sequence[int], handler: Callable[[int, object], None]) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)

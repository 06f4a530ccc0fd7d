"""Taking part in a job that `torchrun` has started."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from chaintag.cli import terminal
from chaintag.errors import ChaintagError
from chaintag.hardware import distributed
from chaintag.runtime import files, processes


@contextmanager
def sharing_work(args: Namespace, launched: bool) -> Iterator[None]:
    """Share the block's work with torchrun's other processes, if torchrun `launched` this program itself."""
    if not launched:
        yield
        return
    with distributed.joined(sys.argv[1:]):
        terminal.mute(not processes.is_first())
        if processes.size() > 1 and any(map(files.is_stream, filter(None, [args.input, *args.train]))):
            raise ChaintagError("under torchrun every process reads the files, so none can be a pipe")
        yield

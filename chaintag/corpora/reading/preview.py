"""What may be seen of a file before it is read."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain

from chaintag.corpora.formats.source import Source
from chaintag.errors import ChaintagError

_HEAD = 2**18  # characters that the format is judged from
_LARGEST_WHOLE = 200_000_000  # characters
_FOR_A_LINE = 8  # characters that each line counts as besides, or millions of short ones would fill the memory


class Preview:
    """A file's first lines, the `head`. It stops short of the usual length once those are `enough`."""

    def __init__(self, source: Source, enough: Callable[[list[str]], bool]) -> None:
        self.source = source
        self.head: list[str] = []
        self._rest = source.blocks()
        size = 0
        for block in self._rest:
            self.head += block
            size += sum(map(len, block)) + len(block)
            if size >= _HEAD or enough(self.head):
                break

    def whole(self, remedy: str = "split it into smaller files") -> list[str]:
        """All the lines, for a format that makes no sense in part. They are the `head` from now on."""
        size = sum(map(len, self.head)) + len(self.head)
        for block in chain([[]], self._rest):
            self.head += block
            size += sum(map(len, block)) + _FOR_A_LINE * len(block)
            if size > _LARGEST_WHOLE:
                too_large = f"must be held in memory whole, and has over {_LARGEST_WHOLE:,} characters"
                raise ChaintagError(f"{self.source.name} {too_large}; {remedy}")
        return self.head

    def ahead(self) -> Iterator[tuple[int, str]]:
        """The numbered lines, as far as they can be seen without being used up: to the end, unless it is a pipe."""
        blocks = [self.head] if self.source.is_stream else self.source.again().blocks()
        return enumerate(chain.from_iterable(blocks), 1)

    def blocks(self) -> Iterator[list[str]]:
        """The lines, to be read once."""
        return chain([self.head], self._rest)

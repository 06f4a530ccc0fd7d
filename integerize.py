"""A two-way mapping between objects and the integers 0, 1, 2, ..."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from typing import Generic, TypeVar, overload

__all__ = ["Integerizer"]

T = TypeVar("T", bound=Hashable)


class Integerizer(Generic[T]):
    """Numbers distinct objects in order of first appearance.

    >>> tags = Integerizer(["N", "V", "N"])
    >>> tags.index("V"), tags[0], tags.index("J")
    (1, 'N', None)
    """

    def __init__(self, iterable: Iterable[T] = ()) -> None:
        self._renumber(iterable)

    def _renumber(self, iterable: Iterable[T]) -> None:
        self._objects: list[T] = list(dict.fromkeys(iterable))
        self._indices: dict[T, int] = {obj: i for i, obj in enumerate(self._objects)}

    def index(self, obj: T, add: bool = False) -> int | None:
        """The number of `obj`. An absent object gives None, or is given the next number if `add`."""
        if add:
            self.add(obj)
        return self._indices.get(obj)

    def add(self, obj: T) -> None:
        """Give `obj` the next number, unless it has one."""
        if obj not in self._indices:
            self._indices[obj] = len(self._objects)
            self._objects.append(obj)

    def update(self, iterable: Iterable[T]) -> None:
        """Add each object in turn."""
        for obj in iterable:
            self.add(obj)

    @overload
    def __getitem__(self, index: int) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> list[T]: ...
    def __getitem__(self, index: int | slice) -> T | list[T]:
        return self._objects[index]

    def __len__(self) -> int:
        return len(self._objects)

    def __iter__(self) -> Iterator[T]:
        return iter(self._objects)

    def __contains__(self, obj: object) -> bool:
        return obj in self._indices

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Integerizer) and self._objects == other._objects

    def __repr__(self) -> str:
        return f"Integerizer({self._objects!r})"

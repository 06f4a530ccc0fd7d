"""Finding in a file the columns that `--features` named, or that a model remembers."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from chaintag.corpora.formats.base import BadLine, Format, tokens
from chaintag.corpora.reading import names
from chaintag.corpora.reading.options import Known
from chaintag.corpora.reading.profile import Profile, share
from chaintag.corpora.tagsets import come_from
from chaintag.corpora.token_data import Column

_USUAL_VALUES = 200


def usual_values(column: Column) -> tuple[str, ...]:
    """Those to know it by in another file. There are none if its values are open-ended, as lemmas are."""
    counts = Counter(dict(enumerate(np.bincount(column.cells).tolist())))
    commonest = counts.most_common(_USUAL_VALUES)
    covered = sum(count for _, count in commonest if count > 1)
    return tuple(column.values[value] for value, _ in commonest) if covered >= 0.9 * len(column.cells) else ()


def shows_usual_values(lines: Sequence[str], known: Known) -> bool:
    """Whether these are rows of a table with the model's columns. A few such rows could pass for sentences."""
    usual = {value for values in (known.layout.features or {}).values() for value in values}
    rows = [row for row in map(tokens, lines[:200]) if row] if usual else []
    return len(set(map(len, rows))) == 1 and share(rows, lambda row: usual.intersection(row[1:])) > 0.8


class FeatureColumns:
    """`profile` describes a column of the file's first sentences, which start at `line`."""

    def __init__(self, format: Format, profile: Callable[[int], Profile], known: Known, line: int) -> None:
        self._format = format
        self._profile = profile
        self._known = known
        self._line = line
        self.doubts: list[str] = []

    def find(self) -> tuple[int, ...]:
        found: list[int] = []
        for name, usual in (self._known.layout.features or {}).items():
            found.append(self._find(name, usual, taken=found))
        return tuple(found)

    def _find(self, name: str, usual: Sequence[str], taken: list[int]) -> int:
        """Where its name or number says, unless another column has its values and that one has not."""
        format = self._format
        columns = [] if format.roles else [c for c in range(max(format.width, len(format.names))) if c not in taken]
        named = int(name) - 1 if name.isdecimal() else names.find_exactly(name, format.names)
        expected = named if named in columns else None

        def likeness(column: int) -> float:
            return share(self._profile(column).cells, set(usual).__contains__)

        if expected is not None and (likeness(expected) >= 0.5 or not self._profile(expected).cells):
            return expected
        alike = [column for column in columns if likeness(column) >= 0.9 and not self._holds_something_else(column)]
        if alike:
            return max(alike, key=likeness)

        such_as = f", with values such as {', '.join(usual[:3])}" if usual else ""
        if expected is None or self._holds_something_else(expected):
            has = f"; its columns are {', '.join(format.names)}" if format.names and named is None else ""
            raise BadLine(self._line, f"this file lacks the model's --features column {name}{such_as}{has}")
        if usual:
            self.doubts.append(f"the --features column {name} is unlike that of the training data{such_as}")
        return expected

    def _holds_something_else(self, column: int) -> bool:
        """Nothing, or the tags. A column that resembled the tags in training too has been found by its values."""
        profile = self._profile(column)
        if not profile.values or (profile.is_blank and bool(self._known.tags)):
            return True
        return bool(self._known.tags) and come_from(profile.values, self._known.tags)

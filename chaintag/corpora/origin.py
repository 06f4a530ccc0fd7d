"""Where a sentence came from, so that a person can find it again."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

# What a record's own id may be called, the likeliest first
_ID_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in ("_?id", r"sent(ence)?[ _-]*(#|ids?|no\.?|nr|number)", r"(\w+[ _-])?(id|uu?id|guid)|_task_hash")
]


class Origin(NamedTuple):
    file: str | None  # None for a program's own data
    line: int  # where its record starts
    rows: Sequence[int] = ()  # with a token on each line, how far each is from `line`
    id: str | int | None = None  # its record's own

    def line_of(self, token: int) -> int:
        return self.line + (self.rows[token] if self.rows else 0)


def id_among(fields: Mapping[Any, Any]) -> str | int | None:
    """The value of whichever of a record's fields is its id."""
    for pattern in _ID_NAMES:
        for name, value in fields.items():
            if isinstance(value, str | int) and value != "" and pattern.fullmatch(str(name)):
                return value
    return None

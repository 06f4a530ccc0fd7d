"""Putting the results of several columns together. The one column of a plain model has the empty name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def joined_metrics(by_column: Mapping[str, dict[str, Any]]) -> dict[str, Any]:
    """The first column's metrics, and each named column's under `columns`."""
    first = next(iter(by_column.values()))
    return first if "" in by_column else first | {"columns": dict(by_column)}


def joined_lines(by_column: Mapping[str, list[str]]) -> list[str]:
    """Each column's lines, after its name."""
    if "" in by_column:
        return by_column[""]
    width = max(map(len, by_column))
    return [f"{name:{width}}  {line}" for name, lines in by_column.items() for line in lines]

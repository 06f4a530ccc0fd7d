"""How one span is spelled: `[8, 13, "LOC"]`, `{"span": [8, 13], "type": "LOC"}`, and so on."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

from chaintag.corpora.exports.paths import Names, Path, get, last_key, leaves, put

_PLACE = "(offset|pos|position|idx|index)?"
_START = Names(
    "startchar|char(start|begin)", "startoffset", f"(start|begin){_PLACE}", "from|offset", ".*(start|begin).*"
)
_END = Names("endchar|charend", "endoffset", f"(end|stop){_PLACE}", "to", "(token|tok|word|span)end|end(token|word).*")
_LENGTH = Names("len|length")
_BOTH_ENDS = Names("(char)?(spans?|offsets?|range|pos|positions?|loc|location|indices|idx)")
_TYPE = Names(
    *("label", "labels", "type", "tag", "entitygroup"),
    ".*(label|type|tag|class|category)s?(name)?|displayname|obj",
    *("entity", "name", "labelid"),
)


class GivenOffsets(NamedTuple):
    """A span as its file has it, in whatever the file's offsets count."""

    start: int
    end: int
    type: str
    text: str | None = None  # its own copy of what it covers


class SpanShape(NamedTuple):
    """Where a span has its parts."""

    start: Path = (0,)
    end: Path = (1,)
    type: Path = (2,)
    text: Path | None = None
    end_is_length: bool = False

    @classmethod
    def of(cls, item: Any, not_the_type: Path | None = None) -> SpanShape | None:
        """The shape of an item that has two offsets and a type, or else None."""
        values = dict(leaves(item))
        numbers = [path for path, value in values.items() if type(value) is int]
        strings = [path for path, value in values.items() if value and isinstance(value, str) and path != not_the_type]
        if isinstance(item, dict):
            return _by_names(numbers, strings)
        return _by_order(list(values), numbers, strings)

    def read(self, item: Any) -> list[GivenOffsets]:
        """The item as a span for each type that it has. There is none if it is of another shape."""
        start, end = get(item, self.start), get(item, self.end)
        if type(start) is not int or type(end) is not int:
            return []
        text = get(item, self.text) if self.text else None
        siblings = get(item, self.type[:-1])
        has_list_of_types = len(self.type) > 1 and isinstance(siblings, list)
        return [
            GivenOffsets(start, end + start * self.end_is_length, str(name), text if isinstance(text, str) else None)
            for name in (siblings if has_list_of_types else [get(item, self.type)])
            if isinstance(name, str | int) and name != ""
        ]

    def has_several_parts(self, item: Any) -> bool:
        """Whether the item has a list of places, as a span with gaps has, of which `read` sees only the first."""
        lists = [get(item, self.start[:i]) for i in range(1, len(self.start) - 1)]
        return any(isinstance(each, list) and len(each) > 1 for each in lists)

    def written(self, span: GivenOffsets, example: Any) -> Any:
        """The span as an item like the `example`."""
        was_number = type(get(example, self.type)) is int
        item = put(example, self.start, span.start)
        item = put(item, self.end, span.end - span.start * self.end_is_length)
        item = put(item, self.type, int(span.type) if was_number and span.type.isdecimal() else span.type)
        return put(item, self.text, span.text) if self.text else item


def _by_names(numbers: list[Path], strings: list[Path]) -> SpanShape | None:
    """The shape of an object. Its type is the likeliest beside its offsets, or else the likeliest anywhere."""
    starts, ends, lengths, pair = (names.among(numbers) for names in (_START, _END, _LENGTH, _BOTH_ENDS))
    if starts and (ends or lengths):
        start, end = starts[0], (ends or lengths)[0]
    elif len(pair) >= 2:
        start, end = pair[:2]
    else:
        return None
    types = _TYPE.among([*strings, *(path for path in numbers if "label" in last_key(path).lower())])
    beside = [path for path in types if path[: len(start) - 1] == start[:-1]]
    return SpanShape(start, end, (beside or types)[0], end_is_length=end in lengths) if types else None


def _by_order(places: list[Path], numbers: list[Path], strings: list[Path]) -> SpanShape | None:
    """The shape of a list. Its type is the first string after its offsets, or else the last before them."""
    start, end = next(((a, b) for a, b in pairwise(places) if a in numbers and b in numbers), (None, None))
    if start is None or end is None:
        return None
    after = [path for path in strings if places.index(path) > places.index(end)]
    types = after or strings[::-1] or (numbers[2:] if len(places) == 3 else [])
    return SpanShape(start, end, types[0]) if types else None

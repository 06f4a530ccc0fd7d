"""One span of an export: how it is spelled, and what its offsets count. exports.py has a diagram.

Tools differ in both, so both are inferred from the spans themselves. `SpanShape` says where a span has its offsets,
type and text, as paths into nested JSON. `OffsetUnits` converts the offsets to and from characters.
"""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple

from chaintag.corpora.characters import is_inside_word
from chaintag.corpora.offsets import Bounds
from chaintag.formats.base import most, nearly_all

_Step = str | int | None  # a key, an index, or ANY
JsonPath = tuple[_Step, ...]

ANY = None  # a step to any of a list's items


# Paths into nested lists and objects


def get_path(node: Any, path: JsonPath) -> Any:
    """Return the value at this path, or None."""
    for step in path:
        if isinstance(node, list):
            node = node[step] if isinstance(step, int) and step < len(node) else None
        else:
            node = node.get(step) if isinstance(node, dict) else None
    return node


def put_path(node: Any, path: JsonPath, value: Any) -> Any:
    """Return a copy of the node with this value at this path, making any list or object that is missing on the way."""
    if not path:
        return value
    step, rest = path[0], path[1:]
    if isinstance(step, int):
        items = node if isinstance(node, list) else []
        items = items + [None] * (step + 1 - len(items))
        return [*items[:step], put_path(items[step], rest, value), *items[step + 1 :]]
    fields = node if isinstance(node, dict) else {}
    return fields | {step: put_path(fields.get(step), rest, value)}


def children(node: Any) -> Iterable[tuple[Any, Any]]:
    """Return the (key or index, value) pairs of an object or list. Anything else has none."""
    if isinstance(node, dict):
        return node.items()
    return enumerate(node) if isinstance(node, list) else ()


def leaves(node: Any, path: JsonPath = ()) -> Iterator[tuple[JsonPath, Any]]:
    """Yield each string, number, boolean or null, with its path."""
    if isinstance(node, dict | list):
        for step, child in children(node):
            yield from leaves(child, (*path, step))
    else:
        yield path, node


def is_column(value: object) -> bool:
    """Whether a JSON value is a flat list."""
    return isinstance(value, list) and not any(isinstance(item, list | dict) for item in value)


def keys_in(path: JsonPath) -> list[str]:
    return [step for step in path if isinstance(step, str)]


def last_key(path: JsonPath) -> str:
    return "".join(keys_in(path)[-1:])


def format_path(path: JsonPath) -> str:
    """Return the path as a message shows it."""
    return f'"{".".join(keys_in(path))}"' if keys_in(path) else f"item {int(path[0] or 0) + 1}"


class KeyPatterns:
    """Patterns for the keys that mean one thing, the likeliest first. Case, hyphens and underscores are ignored."""

    def __init__(self, *patterns: str) -> None:
        self._patterns = [re.compile(pattern) for pattern in patterns]

    def rank(self, key: str) -> int:
        """Return the index of the first pattern that fits the key, or the number of patterns if none does."""
        plain = re.sub(r"[-_ ]", "", key.lower())
        return next((i for i, pattern in enumerate(self._patterns) if pattern.fullmatch(plain)), len(self._patterns))

    def __contains__(self, key: object) -> bool:
        return isinstance(key, str) and self.rank(key) < len(self._patterns)

    def among(self, paths: Iterable[JsonPath]) -> Sequence[JsonPath]:
        """Return the paths that end in one of these keys, the likeliest first."""
        return sorted((path for path in paths if last_key(path) in self), key=lambda path: self.rank(last_key(path)))


# How one span is spelled: `[8, 13, "LOC"]`, `{"span": [8, 13], "type": "LOC"}`, and so on


_OFFSET_SUFFIX = "(offset|pos|position|idx|index)?"
_START = KeyPatterns(
    "startchar|char(start|begin)", "startoffset", f"(start|begin){_OFFSET_SUFFIX}", "from|offset", ".*(start|begin).*"
)
_END = KeyPatterns(
    "endchar|charend", "endoffset", f"(end|stop){_OFFSET_SUFFIX}", "to", "(token|tok|word|span)end|end(token|word).*"
)
_LENGTH = KeyPatterns("len|length")
_BOTH_ENDS = KeyPatterns("(char)?(spans?|offsets?|range|pos|positions?|loc|location|indices|idx)")
TYPE_KEYS = KeyPatterns(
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
    confidence: float | None = None  # of a guess


class SpanShape(NamedTuple):
    """The paths at which a span has its parts."""

    start: JsonPath = (0,)
    end: JsonPath = (1,)
    type: JsonPath = (2,)
    text: JsonPath | None = None
    end_is_length: bool = False

    @classmethod
    def of(cls, item: Any, not_the_type: JsonPath | None = None) -> SpanShape | None:
        """Return the shape of an item that has two offsets and a type, or else None."""
        values = dict(leaves(item))
        numbers = [path for path, value in values.items() if _offset(value, item) is not None]
        strings = [path for path, value in values.items() if value and isinstance(value, str) and path != not_the_type]
        if isinstance(item, dict):
            return _shape_of_object(numbers, strings)
        return _shape_of_list(list(values), numbers, strings)

    def read(self, item: Any) -> list[GivenOffsets]:
        """Return a span for each type that the item has, or none if it is of another shape."""
        start, end = _offset(get_path(item, self.start), item), _offset(get_path(item, self.end), item)
        if start is None or end is None:
            return []
        text = get_path(item, self.text) if self.text else None
        siblings = get_path(item, self.type[:-1])
        has_list_of_types = len(self.type) > 1 and isinstance(siblings, list)
        return [
            GivenOffsets(start, end + start * self.end_is_length, str(name), text if isinstance(text, str) else None)
            for name in (siblings if has_list_of_types else [get_path(item, self.type)])
            if isinstance(name, str | int) and name != ""
        ]

    def has_several_parts(self, item: Any) -> bool:
        """Whether the item has a list of ranges, as a span with gaps does. `read` sees only the first."""
        lists = [get_path(item, self.start[:i]) for i in range(1, len(self.start) - 1)]
        return any(isinstance(each, list) and len(each) > 1 for each in lists)

    def written(self, span: GivenOffsets, example: Any) -> Any:
        """Return the span as an item like the `example`."""
        was_number = type(get_path(example, self.type)) is int
        item = put_path(example, self.start, span.start)
        item = put_path(item, self.end, span.end - span.start * self.end_is_length)
        item = put_path(item, self.type, int(span.type) if was_number and span.type.isdecimal() else span.type)
        return put_path(item, self.text, span.text) if self.text else item


def _offset(value: Any, item: Any) -> int | None:
    """Return a value as a whole number. In an object, whose keys say what it is, that may be written 8.0 or "8"."""
    if type(value) is int:
        return value
    return int(float(value)) if isinstance(item, dict) and re.fullmatch(r"[0-9]{1,12}(\.0)?", str(value)) else None


def _shape_of_object(numbers: list[JsonPath], strings: list[JsonPath]) -> SpanShape | None:
    """Find the parts by their keys. The type is the likeliest beside the offsets, or else the likeliest anywhere."""
    starts, ends, lengths, pair = (names.among(numbers) for names in (_START, _END, _LENGTH, _BOTH_ENDS))
    if starts and (ends or lengths):
        start, end = starts[0], (ends or lengths)[0]
    elif len(pair) >= 2:
        start, end = pair[:2]
    else:
        return None
    types = TYPE_KEYS.among([*strings, *(path for path in numbers if "label" in last_key(path).lower())])
    beside = [path for path in types if path[: len(start) - 1] == start[:-1]]
    return SpanShape(start, end, (beside or types)[0], end_is_length=end in lengths) if types else None


def _shape_of_list(paths: list[JsonPath], numbers: list[JsonPath], strings: list[JsonPath]) -> SpanShape | None:
    """Find the parts by their order. The type is the first string after the offsets, or else the last before them."""
    start, end = next(((a, b) for a, b in pairwise(paths) if a in numbers and b in numbers), (None, None))
    if start is None or end is None:
        return None
    after = [path for path in strings if paths.index(path) > paths.index(end)]
    types = after or strings[::-1] or (numbers[2:] if len(paths) == 3 else [])
    return SpanShape(start, end, types[0]) if types else None


# What a file's offsets count


_CHARACTERS, UTF16, _TOKENS = "characters", "UTF-16 units", "tokens"
_WIDTHS: dict[str, Callable[[str], int]] = {  # of a character, in each of the other units
    UTF16: lambda character: 1 + (character > "\uffff"),
    "bytes": lambda character: len(character.encode(errors="surrogatepass")),
    "characters, with CRLF as one": lambda character: character != "\r",
}
_TEXTS_TO_JUDGE = 5000
_HOPELESS = 10  # a way of counting that fits so many fewer texts than another is tried no more


class AnnotatedText(NamedTuple):
    """A text with its spans."""

    text: str
    tokens: Sequence[Bounds] | None  # if its file gives them
    spans: Sequence[GivenOffsets]

    def cuts_word(self, bounds: Bounds) -> bool:
        """Whether a span of these characters starts or ends inside a word."""
        if self.tokens:
            return any(start < edge < end for start, end in self.tokens for edge in bounds)
        return any(is_inside_word(self.text, edge) for edge in bounds)


class OffsetUnits(NamedTuple):
    """One way to count offsets."""

    unit: str = _CHARACTERS
    includes_end: bool = False

    def __str__(self) -> str:
        return self.unit + (", and include their end" if self.includes_end else "")

    def in_characters(self, annotated: AnnotatedText) -> list[Bounds | None]:
        """Return the range of characters in each span, or None for a span that does not fit the text."""
        if not annotated.spans:
            return []
        starts, ends, token_bounds = self._unit_offsets(annotated)
        found: list[Bounds | None] = []
        for span in annotated.spans:
            end = span.end + self.includes_end
            first, last = bisect_right(starts, span.start) - 1, bisect_left(ends, end)
            fits = 0 <= first <= last < len(ends) and (starts[first], ends[last]) == (span.start, end)
            if not fits:
                found.append(None)
            elif token_bounds:
                found.append((token_bounds[first][0], token_bounds[last][1]))
            else:
                found.append((first, last + 1))
        return found

    def in_offsets(self, annotated: AnnotatedText, spans: Sequence[Bounds]) -> list[Bounds]:
        """Convert ranges of characters to offsets in these units."""
        starts, ends, token_bounds = self._unit_offsets(annotated)
        if token_bounds:
            lefts = [start for start, _ in token_bounds]
            spans = [(bisect_right(lefts, start) - 1, bisect_left(lefts, end)) for start, end in spans]
        return [(starts[first], ends[stop - 1] - self.includes_end) for first, stop in spans]

    def misfit(self, annotated: AnnotatedText, span: GivenOffsets) -> str:
        """Say what is wrong with a span that does not cover its own text, for a message."""
        (bounds,) = self.in_characters(annotated._replace(spans=[span]))
        if bounds is None:
            fault = f"does not fit a text of {len(annotated.text)} characters"
        else:
            fault = f"covers {annotated.text[slice(*bounds)]!r:.40}, but says that it is {span.text!r:.40}"
        return f"the span from {span.start} to {span.end} {fault}, counting {self}, as fits the file best"

    def _unit_offsets(self, annotated: AnnotatedText) -> tuple[Sequence[int], Sequence[int], Sequence[Bounds] | None]:
        """Return the offsets at which each character or token starts and ends, and any tokens' characters."""
        text = annotated.text
        if self.unit == _TOKENS:
            tokens = annotated.tokens or [match.span() for match in re.finditer(r"\S+", text)]
            return range(len(tokens)), range(1, len(tokens) + 1), tokens
        if self.unit == _CHARACTERS or (text.isascii() and "\r" not in text):
            return range(len(text)), range(1, len(text) + 1), None
        edges = [0, *accumulate(map(_WIDTHS[self.unit], text))]
        return edges[:-1], edges[1:], None


_ALL_UNITS = [
    OffsetUnits(unit, includes_end) for includes_end in (False, True) for unit in (_CHARACTERS, *_WIDTHS, _TOKENS)
]


def units_from_span_text(texts: Iterable[AnnotatedText], usual: OffsetUnits = _ALL_UNITS[0]) -> OffsetUnits:
    """Return the units under which the most texts have spans that cover their own text. Of equals, `usual` wins."""
    fitted = dict.fromkeys([usual, *_ALL_UNITS], 0)
    for annotated in texts:
        fitted = {units: count + _fits(units, annotated) for units, count in fitted.items()}
        best = max(fitted.values())
        fitted = {units: count for units, count in fitted.items() if count > best - _HOPELESS}
        if len(fitted) == 1:
            break
    return max(fitted, key=fitted.__getitem__)


def _fits(units: OffsetUnits, annotated: AnnotatedText) -> bool:
    places = units.in_characters(annotated)
    return all(covers(annotated.text, bounds, span) for bounds, span in zip(places, annotated.spans, strict=True))


def covers(text: str, bounds: Bounds | None, span: GivenOffsets, exactly: bool = False) -> bool:
    """Whether these characters are the span's own text, if it has one. Tools differ over the spaces in that."""
    if bounds is None or span.text is None:
        return bounds is not None
    found = text[slice(*bounds)]
    return found == span.text or (not exactly and _without_spaces(found) == _without_spaces(span.text))


def _without_spaces(text: str) -> str:
    return re.sub(r"\s|\\[nr]", "", text)


def units_from_word_edges(texts: Iterable[AnnotatedText], usual: OffsetUnits) -> OffsetUnits:
    """Infer the units of spans that have no text of their own.

    They are the `usual` ones, unless those put the spans' ends inside words, and another unit plainly does not.
    """
    sample = list(islice((annotated for annotated in texts if annotated.spans), _TEXTS_TO_JUDGE))
    has_tokens = all(annotated.tokens for annotated in sample)
    # An end that falls one short may be meant, as before a Korean particle, so it earns only a warning.
    candidates = [each for each in _ALL_UNITS if (has_tokens if each.unit == _TOKENS else not each.includes_end)]
    return next((candidate for candidate in candidates if _beats(candidate, usual, sample)), usual)


def _beats(candidate: OffsetUnits, usual: OffsetUnits, sample: Sequence[AnnotatedText]) -> bool:
    """Whether the candidate makes whole words of nearly all the disputed spans, and the usual units mostly do not."""
    disputed = []  # for each span that the two place differently: is it whole under the one, and under the other?
    fits = []
    for annotated in sample:
        for places in zip(candidate.in_characters(annotated), usual.in_characters(annotated), strict=True):
            fits.append(places[0] is not None)
            if places[0] != places[1]:
                disputed.append([bounds is not None and _is_whole(annotated, bounds) for bounds in places])
    is_better = nearly_all(disputed, lambda whole: whole[0]) and most(disputed, lambda whole: not whole[1])
    return is_better and nearly_all(fits, bool)


def _is_whole(annotated: AnnotatedText, bounds: Bounds) -> bool:
    covered = annotated.text[slice(*bounds)]
    return covered == covered.strip() and not annotated.cuts_word(bounds)

"""What a file's offsets count. Tools differ, so the spans themselves must tell."""

from __future__ import annotations

import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, islice
from typing import NamedTuple

from chaintag.corpora.cutting.scripts import is_inside_word
from chaintag.corpora.exports.span_shape import GivenOffsets
from chaintag.corpora.passage import Bounds
from chaintag.corpora.shares import most, nearly_all

CHARACTERS, TOKENS = "characters", "tokens"
_WIDTHS: dict[str, Callable[[str], int]] = {  # of a character, in each of the other units
    "UTF-16 units": lambda character: 1 + (character > "\uffff"),
    "bytes": lambda character: len(character.encode(errors="surrogatepass")),
    "characters, with CRLF as one": lambda character: character != "\r",
}
_TEXTS_TO_JUDGE = 5000


class Marked(NamedTuple):
    """A text with its spans."""

    text: str
    tokens: Sequence[Bounds] | None  # if its file gives them
    spans: Sequence[GivenOffsets]

    def cuts_word(self, bounds: Bounds) -> bool:
        """Whether a span of these characters starts or ends inside a word."""
        if self.tokens:
            return any(start < edge < end for start, end in self.tokens for edge in bounds)
        return any(is_inside_word(self.text, edge) for edge in bounds)


class Counting(NamedTuple):
    """One way to count offsets."""

    unit: str = CHARACTERS
    includes_end: bool = False

    def __str__(self) -> str:
        return self.unit + (", and include their end" if self.includes_end else "")

    def in_characters(self, marked: Marked) -> list[Bounds | None]:
        """Where each span lies in the text, or None for one that does not fit it."""
        if not marked.spans:
            return []
        starts, ends, places = self._ruler(marked)
        found: list[Bounds | None] = []
        for span in marked.spans:
            end = span.end + self.includes_end
            first, last = bisect_right(starts, span.start) - 1, bisect_left(ends, end)
            fits = 0 <= first <= last < len(ends) and (starts[first], ends[last]) == (span.start, end)
            found.append(((places[first][0], places[last][1]) if places else (first, last + 1)) if fits else None)
        return found

    def in_offsets(self, marked: Marked, spans: Sequence[Bounds]) -> list[Bounds]:
        """The offsets of some spans of characters."""
        starts, ends, places = self._ruler(marked)
        if places:
            lefts = [start for start, _ in places]
            spans = [(bisect_right(lefts, start) - 1, bisect_left(lefts, end)) for start, end in spans]
        return [(starts[first], ends[stop - 1] - self.includes_end) for first, stop in spans]

    def misfit(self, marked: Marked, span: GivenOffsets) -> str:
        """What is wrong with a span that does not cover its text, for a message."""
        (bounds,) = self.in_characters(marked._replace(spans=[span]))
        if bounds is None:
            fault = f"does not fit a text of {len(marked.text)} characters"
        else:
            fault = f"covers {marked.text[slice(*bounds)]!r:.40}, but says that it is {span.text!r:.40}"
        cause = "no one way to count the offsets fits the file, be it characters, UTF-16 units, bytes or tokens"
        return f"the span from {span.start} to {span.end} {fault}; {cause}"

    def _ruler(self, marked: Marked) -> tuple[Sequence[int], Sequence[int], Sequence[Bounds] | None]:
        """The offsets at which each character or token starts and ends, and for tokens, their characters."""
        text = marked.text
        if self.unit == TOKENS:
            tokens = marked.tokens or [match.span() for match in re.finditer(r"\S+", text)]
            return range(len(tokens)), range(1, len(tokens) + 1), tokens
        if self.unit == CHARACTERS or (text.isascii() and "\r" not in text):
            return range(len(text)), range(1, len(text) + 1), None
        edges = [0, *accumulate(map(_WIDTHS[self.unit], text))]
        return edges[:-1], edges[1:], None


_ALL = [Counting(unit, includes_end) for includes_end in (False, True) for unit in (CHARACTERS, *_WIDTHS, TOKENS)]


def covers(text: str, bounds: Bounds | None, span: GivenOffsets) -> bool:
    """Whether these characters are the span's own text, if it has one. Tools differ over the spaces in that."""
    if bounds is None or span.text is None:
        return bounds is not None
    found = text[slice(*bounds)]
    return found == span.text or _without_spaces(found) == _without_spaces(span.text)


def _without_spaces(text: str) -> str:
    return re.sub(r"\s|\\[nr]", "", text)


def counting_by_text(texts: Iterable[Marked]) -> Counting:
    """The likeliest way to count under which each span covers its own text. If none will do, reading says where."""
    possible = _ALL
    for marked in texts:
        possible = [each for each in possible if _fits(each, marked)] or possible
        if len(possible) == 1:
            break
    return possible[0]


def counting_by_words(texts: Iterable[Marked]) -> Counting:
    """For spans with no text of their own: characters, unless those cut words, and another unit plainly does not."""
    sample = list(islice((marked for marked in texts if marked.spans), _TEXTS_TO_JUDGE))
    has_tokens = all(marked.tokens for marked in sample)
    # An end that falls one short may be meant, as before a Korean particle, so it earns only a warning.
    rivals = [each for each in _ALL[1:] if (has_tokens if each.unit == TOKENS else not each.includes_end)]
    return next((rival for rival in rivals if _beats_characters(rival, sample)), Counting())


def _fits(counting: Counting, marked: Marked) -> bool:
    places = counting.in_characters(marked)
    return all(covers(marked.text, bounds, span) for bounds, span in zip(places, marked.spans, strict=True))


def _beats_characters(rival: Counting, sample: Sequence[Marked]) -> bool:
    disputed = []  # whether each span that the two place differently is whole: under the rival, and in characters
    for marked in sample:
        for its, usual in zip(rival.in_characters(marked), Counting().in_characters(marked), strict=True):
            if its is None:
                return False
            if its != usual:
                disputed.append((_is_whole(marked, its), usual is not None and _is_whole(marked, usual)))
    return nearly_all(disputed, lambda whole: whole[0]) and most(disputed, lambda whole: not whole[1])


def _is_whole(marked: Marked, bounds: Bounds) -> bool:
    covered = marked.text[slice(*bounds)]
    return covered == covered.strip() and not marked.cuts_word(bounds)

"""A tagging's errors, and the disagreements between two taggings, one by one and in context, for a person to read."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from chaintag.corpora.tags import NO_TAG
from chaintag.corpora.text import TokenTable
from chaintag.scoring.metrics import ScoredSpan, paired_spans

MOST_LISTED = 5000
UNTAGGED = "(none)"

_CONTEXT = 8  # words to each side
_LONGEST_WORD = 40  # characters that are shown


class ErrorList:
    """The first errors in some pieces of text, and how many there are of each kind."""

    def __init__(self, as_spans: bool) -> None:
        self.as_spans = as_spans
        self.listed: list[_ListedError] = []
        self.kinds: Counter[str] = Counter()

    def add(
        self,
        gold: TokenTable,
        predicted: TokenTable,
        token_confidence: np.ndarray | None = None,
        span_confidence: np.ndarray | None = None,
    ) -> None:
        """Add the errors in a piece of text. `span_confidence` (N,) has each span's at the token that opens it."""

        def confidence(error: _Error) -> float | None:
            if error.predicted and span_confidence is not None:
                return float(span_confidence[error.predicted.start])
            return None if token_confidence is None else float(token_confidence[error.subject.tokens].min())

        find_errors = _span_errors if self.as_spans else _tag_errors
        errors = sorted(find_errors(gold, predicted), key=lambda error: _sort_key(error.subject))
        self.kinds.update(error.kind for error in errors)
        for error in errors[: MOST_LISTED - len(self.listed)]:
            wanted, found = (describe_span(gold, span, self.as_spans) for span in (error.gold, error.predicted))
            context = Context.of(gold, error.subject)
            self.listed.append(_ListedError(error.kind, error.types, wanted, found, context, confidence(error)))


class _ListedError(NamedTuple):
    """An error, as the report page shows it."""

    kind: str
    types: list[str]
    gold: str
    predicted: str
    context: Context
    confidence: float | None  # the model's confidence in its prediction


class _Error(NamedTuple):
    """A gold span and the span predicted in its place. A wrong tag is a span of one token, with the tag as its type."""

    kind: str
    gold: ScoredSpan | None
    predicted: ScoredSpan | None

    @property
    def subject(self) -> ScoredSpan:
        """The span that the error is about: the gold one, if there is one."""
        span = self.gold or self.predicted
        assert span
        return span

    @property
    def types(self) -> list[str]:
        return list(dict.fromkeys(span.type for span in (self.gold, self.predicted) if span))


def _tag_errors(gold: TokenTable, predicted: TokenTable) -> Iterator[_Error]:
    for token in np.flatnonzero((gold.tags != NO_TAG) & ~gold.agrees_with(predicted)).tolist():
        wanted, found = _tag_at(gold, token), _tag_at(predicted, token)
        yield _Error(f"{wanted.type} as {found.type}", wanted, found)


def _span_errors(gold: TokenTable, predicted: TokenTable) -> Iterator[_Error]:
    """Yield an error for each gold span that was not found, and for each other predicted span that is wrong."""
    wanted, found = paired_spans(gold, predicted)
    wrong = sorted(found - wanted, key=_sort_key)
    wrong_at = {token: span for span in wrong for token in span.tokens}
    wanted_at = {token: span for span in sorted(wanted, key=_sort_key) for token in span.tokens}

    matched = set()
    for span in wanted - found:
        overlapping = next((wrong_at[token] for token in span.tokens if token in wrong_at), None)
        matched.add(overlapping)
        if overlapping is None:
            yield _Error("Missed", span, None)
        else:
            has_same_ends = overlapping._replace(type=span.type) == span
            yield _Error("Wrong type" if has_same_ends else "Wrong boundary", span, overlapping)
    for span in wrong:
        if span not in matched:
            touched = next((wanted_at[token] for token in span.tokens if token in wanted_at), None)
            yield _Error("Wrong boundary" if touched else "Spurious", touched, span)


def disagreements(
    gold: TokenTable, first: TokenTable, second: TokenTable, as_spans: bool
) -> Iterator[list[list[ScoredSpan]]]:
    """Yield [gold spans, first's spans, second's spans] for each overlapping group where two taggings differ."""
    if not as_spans:
        for token in np.flatnonzero((gold.tags != NO_TAG) & ~first.agrees_with(second)).tolist():
            yield [[_tag_at(text, token)] for text in (gold, first, second)]
        return
    (wanted, of_first), (_, of_second) = paired_spans(gold, first), paired_spans(gold, second)
    stretches: list[list[ScoredSpan]] = []
    end = 0
    for span in sorted(wanted | of_first | of_second, key=_sort_key):
        if span.start >= end:
            stretches.append([])
        stretches[-1].append(span)
        end = max(end, span.end)
    for stretch in stretches:
        sides = [[span for span in stretch if span in side] for side in (wanted, of_first, of_second)]
        if sides[1] != sides[2]:
            yield sides


def _tag_at(text: TokenTable, token: int) -> ScoredSpan:
    return ScoredSpan(token, token + 1, UNTAGGED if text.tags[token] == NO_TAG else text.tag_names[text.tags[token]])


def _sort_key(span: ScoredSpan) -> tuple[int, int, str]:
    return span.start, span.end, span.type


# Showing a span


class Context(NamedTuple):
    """Some tokens, with a little of their sentence on each side, and where a person will find them."""

    before: str
    words: str
    after: str
    line: int
    id: str | int | None

    @classmethod
    def of(cls, text: TokenTable, span: ScoredSpan) -> Context:
        sentence = int(text.sentence_of(np.array(span.start)))
        first, stop = text.offsets[sentence : sentence + 2].tolist()
        before = _words_in(text, range(max(first, span.start - _CONTEXT), span.start))
        after = _words_in(text, range(span.end, min(stop, span.end + _CONTEXT)))
        origin = text.origin_of(sentence)
        return cls(before, _words_in(text, span.tokens), after, origin.line_of(span.start - first), origin.id)


def describe_span(text: TokenTable, span: ScoredSpan | None, as_spans: bool) -> str:
    """Return a span's words and type, or a token's tag."""
    if span is None:
        return ""
    return f"{_words_in(text, span.tokens)} ({span.type})" if as_spans else span.type


def _words_in(text: TokenTable, tokens: range) -> str:
    return " ".join(text.types[text.words[token]][:_LONGEST_WORD] for token in tokens)

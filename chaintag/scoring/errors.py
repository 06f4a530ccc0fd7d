"""A tagging's errors one by one, and a list of them for a person to read."""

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


class Error(NamedTuple):
    """A wrong tag is a span of one token, with the tag as its type."""

    kind: str
    gold: ScoredSpan | None
    predicted: ScoredSpan | None

    @property
    def subject(self) -> ScoredSpan:
        """The span that it is about: the gold one, if there is one."""
        span = self.gold or self.predicted
        assert span
        return span

    @property
    def types(self) -> list[str]:
        return list(dict.fromkeys(span.type for span in (self.gold, self.predicted) if span))


def errors_in(gold: TokenTable, predicted: TokenTable, as_spans: bool) -> list[Error]:
    """The errors, in the order of the text."""
    errors = _span_errors(gold, predicted) if as_spans else _tag_errors(gold, predicted)
    return sorted(errors, key=lambda error: place_of(error.subject))


def _tag_errors(gold: TokenTable, predicted: TokenTable) -> Iterator[Error]:
    for token in np.flatnonzero((gold.tags != NO_TAG) & ~gold.agrees_with(predicted)).tolist():
        wanted, found = _tag_at(gold, token), _tag_at(predicted, token)
        yield Error(f"{wanted.type} as {found.type}", wanted, found)


def _tag_at(text: TokenTable, token: int) -> ScoredSpan:
    return ScoredSpan(token, token + 1, UNTAGGED if text.tags[token] == NO_TAG else text.tag_names[text.tags[token]])


def _span_errors(gold: TokenTable, predicted: TokenTable) -> Iterator[Error]:
    """An error for each gold span that was not found, and for each other predicted span that is wrong."""
    wanted, found = paired_spans(gold, predicted)
    wrong = sorted(found - wanted, key=place_of)
    wrong_at = {token: span for span in wrong for token in span.tokens}
    wanted_at = {token: span for span in sorted(wanted, key=place_of) for token in span.tokens}

    rivals = set()
    for span in wanted - found:
        rival = next((wrong_at[token] for token in span.tokens if token in wrong_at), None)
        rivals.add(rival)
        if rival is None:
            yield Error("Missed", span, None)
        else:
            yield Error("Wrong type" if rival._replace(type=span.type) == span else "Wrong boundary", span, rival)
    for span in wrong:
        if span not in rivals:
            touched = next((wanted_at[token] for token in span.tokens if token in wanted_at), None)
            yield Error("Wrong boundary" if touched else "Spurious", touched, span)


def place_of(span: ScoredSpan) -> tuple[int, int, str]:
    """What spans are sorted by."""
    return span.start, span.end, span.type


def disagreements(
    gold: TokenTable, first: TokenTable, second: TokenTable, as_spans: bool
) -> Iterator[list[list[ScoredSpan]]]:
    """For each stretch of overlapping spans where two taggings differ: the gold ones, the first's and the second's."""
    if not as_spans:
        for token in np.flatnonzero((gold.tags != NO_TAG) & ~first.agrees_with(second)).tolist():
            yield [[_tag_at(text, token)] for text in (gold, first, second)]
        return
    (wanted, of_first), (_, of_second) = paired_spans(gold, first), paired_spans(gold, second)
    stretches: list[list[ScoredSpan]] = []
    end = 0
    for span in sorted(wanted | of_first | of_second, key=place_of):
        if span.start >= end:
            stretches.append([])
        stretches[-1].append(span)
        end = max(end, span.end)
    for stretch in stretches:
        sides = [[span for span in stretch if span in side] for side in (wanted, of_first, of_second)]
        if sides[1] != sides[2]:
            yield sides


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
        before = words_in(text, range(max(first, span.start - _CONTEXT), span.start))
        after = words_in(text, range(span.end, min(stop, span.end + _CONTEXT)))
        origin = text.origin_of(sentence)
        return cls(before, words_in(text, span.tokens), after, origin.line_of(span.start - first), origin.id)


def words_in(text: TokenTable, tokens: range) -> str:
    return " ".join(text.types[text.words[token]][:_LONGEST_WORD] for token in tokens)


def described(text: TokenTable, span: ScoredSpan | None, as_spans: bool) -> str:
    """A span's words and type, or a token's tag."""
    if span is None:
        return ""
    return f"{words_in(text, span.tokens)} ({span.type})" if as_spans else span.type


class Listed(NamedTuple):
    """An error, in words."""

    kind: str
    types: list[str]
    gold: str
    predicted: str
    context: Context
    confidence: float | None  # the model's, in what it did there


class ErrorList:
    """The first errors in some pieces of text, and how many there are of each kind."""

    def __init__(self, as_spans: bool) -> None:
        self.as_spans = as_spans
        self.listed: list[Listed] = []
        self.kinds: Counter[str] = Counter()

    def add(
        self,
        gold: TokenTable,
        predicted: TokenTable,
        of_tokens: np.ndarray | None = None,
        of_spans: np.ndarray | None = None,
    ) -> None:
        """Add a piece. Any confidence is `of_tokens` (N,), and `of_spans` (N,) at the token that opens each."""

        def confidence(error: Error) -> float | None:
            if error.predicted and of_spans is not None:
                return float(of_spans[error.predicted.start])
            return None if of_tokens is None else float(of_tokens[error.subject.tokens].min())

        errors = errors_in(gold, predicted, self.as_spans)
        self.kinds.update(error.kind for error in errors)
        for error in errors[: MOST_LISTED - len(self.listed)]:
            wanted, found = (described(gold, span, self.as_spans) for span in (error.gold, error.predicted))
            context = Context.of(gold, error.subject)
            self.listed.append(Listed(error.kind, error.types, wanted, found, context, confidence(error)))

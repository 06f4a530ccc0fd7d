"""A tagging's errors, span by span."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from chaintag.corpora.spans import Span, SpanTags
from chaintag.corpora.text import Text
from chaintag.scoring.spans import GoldSpans

KINDS = ("Missed", "Spurious", "Wrong type", "Wrong boundary")


class SpanError(NamedTuple):
    kind: str
    gold: Span | None
    predicted: Span | None


def span_errors(gold: Text, predicted: np.ndarray, tagset: Sequence[str]) -> Iterator[SpanError]:
    """An error for each gold span that was not found, and for each predicted span that touches no gold one."""
    wanted, inexpressible = GoldSpans.of(gold)
    found = SpanTags(tagset).find(predicted, gold.lengths)
    found_at = {token: span for span in found - wanted for token in range(span.start, span.end)}
    wanted_tokens = {token for span in (*wanted, *inexpressible) for token in range(span.start, span.end)}

    for span in sorted([*wanted - found, *inexpressible]):
        rival = next((found_at[token] for token in range(span.start, span.end) if token in found_at), None)
        if rival is None:
            yield SpanError("Missed", span, None)
        elif (rival.start, rival.end) == (span.start, span.end) and span in wanted:
            yield SpanError("Wrong type", span, rival)
        else:
            yield SpanError("Wrong boundary", span, rival)
    for span in sorted(found):
        if wanted_tokens.isdisjoint(range(span.start, span.end)):
            yield SpanError("Spurious", None, span)

"""The probability of a whole span: that one of this type starts just here, and ends just there.

It is a ratio of two sums over taggings, so it needs nothing of a trellis but log Z.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from chaintag.corpora.packed_order import offsets_of
from chaintag.corpora.spans import Span, SpanTags

_CONTEXT = 30  # tokens to each side. Tags further off have next to no say, and leaving them out keeps the time linear
_SPANS_AT_ONCE = 200

# From windows of tokens, and a mask (window, K) on the tags of each: log Z of each, as a sentence of its own.
LogZOfWindows = Callable[[list[np.ndarray], list[np.ndarray]], np.ndarray]


def span_probabilities(
    tags: np.ndarray, lengths: np.ndarray, tagset: Sequence[str], log_z: LogZOfWindows
) -> np.ndarray:
    """(N,) for each token that opens a span in `tags` (N,), the probability of that span."""
    span_tags = SpanTags(tagset)
    spans = sorted(span_tags.find(tags, lengths))
    offsets = offsets_of(lengths)
    probabilities = np.zeros(len(tags), np.float32)
    for low in range(0, len(spans), _SPANS_AT_ONCE):
        some = spans[low : low + _SPANS_AT_ONCE]
        probabilities[[span.start for span in some]] = _probabilities(some, offsets, span_tags, len(tagset), log_z)
    return probabilities


def _probabilities(
    spans: Sequence[Span], offsets: np.ndarray, span_tags: SpanTags, k: int, log_z: LogZOfWindows
) -> np.ndarray:
    windows, masks, owners = [], [], []
    for i, span in enumerate(spans):
        sentence = np.searchsorted(offsets, span.start, "right") - 1
        start = max(offsets[sentence], span.start - _CONTEXT)
        end = min(offsets[sentence + 1], span.end + _CONTEXT)
        any_tagging = np.ones((end - start, k), bool)
        for mask in [any_tagging, *span_tags.ways_to_tag(span, start, end)]:
            windows.append(np.arange(start, end))
            masks.append(mask)
            owners.append(i)

    log_sums = log_z(windows, masks)
    _, denominators = np.unique(owners, return_index=True)  # each span's first window
    shares = np.exp(log_sums - log_sums[denominators][owners])
    shares[denominators] = 0
    return np.bincount(owners, shares).clip(max=1)

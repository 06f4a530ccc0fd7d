"""Tags that mark spans, such as named entities: IOB1, IOB2 and BIOES."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

_SPAN_TAG = re.compile(r"O|[BIES](-.+)?", re.DOTALL)


def are_span_tags(tags: Sequence[str]) -> bool:
    return all(map(_SPAN_TAG.fullmatch, tags)) and (any("-" in tag for tag in tags) or {"B", "I", "O"} <= set(tags))


class SpanTags:
    """Tags taken apart at the first hyphen. Tables are bordered: index 0 is the boundary, and acts as O."""

    def __init__(self, tags: Sequence[str]) -> None:
        tags = ["O", *(tag if _SPAN_TAG.fullmatch(tag) else "O" for tag in tags)]
        self._prefix = np.array([tag[0] for tag in tags])
        self.types, self._type = np.unique([tag[2:] or "_" for tag in tags], return_inverse=True)
        self._inside = self._prefix != "O"
        self._same = (self._type[:, None] == self._type) & self._inside[:, None] & self._inside
        self._continues = self._same & self._is("BI")[:, None] & self._is("IE")

    def find(self, tags: np.ndarray, lengths: np.ndarray) -> set[tuple[int, int, str]]:
        """(first token, last token, type) of each span in `tags` (N,), as conlleval reads them."""
        tags = tags + 1
        joined = np.append(self._continues[np.roll(tags, 1), tags], False)  # to the token before
        joined[lengths.cumsum() - lengths] = False
        firsts, lasts = (np.flatnonzero(self._inside[tags] & ~link) for link in (joined[:-1], joined[1:]))
        return set(zip(firsts.tolist(), lasts.tolist(), self.types[self._type[tags[firsts]]].tolist(), strict=True))

    def scheme(self, bigrams: np.ndarray) -> str:
        """The scheme of data with these bordered bigram counts. A few stray tags do not change it."""
        if self._is("E").any():
            return "BIOES"
        after_a_gap = (bigrams * ~self._same).sum(0)
        return "IOB1" if after_a_gap[self._is("I")].sum() > after_a_gap[self._is("BS")].sum() else "IOB2"

    def allowed(self, scheme: str) -> np.ndarray:
        """Which bigrams the scheme allows, as a bordered table."""
        if scheme == "IOB1":  # B only parts two spans of one type
            return self._same | ~self._is("B")
        if scheme == "IOB2":
            return self._continues | ~self._is("I")
        return self._continues | (~self._is("BI")[:, None] & ~self._is("IE"))

    def _is(self, prefixes: str) -> np.ndarray:
        return np.isin(self._prefix, list(prefixes))

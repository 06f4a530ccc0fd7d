"""The compiled twin of `Slash`, for many lines that have no tags: the usual large input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from chaintag.corpora.formats.base import LONGEST_TOKEN, MOST_TOKENS
from chaintag.corpora.formats.slash import Splitter
from chaintag.corpora.text import Text
from chaintag.trellis import NO_TAG


@dataclass(frozen=True)
class RawLines:
    text: Text
    _lengths: np.ndarray  # of all the lines, blank ones too
    _spellings: np.ndarray  # see `number_words`
    _mark: str
    _loops: Any

    @classmethod
    def read(cls, lines: Sequence[str], split: Splitter, loops: Any) -> RawLines | None:
        """None if they hold a tag or break a limit. `Slash` then deals with them."""
        words, lengths, spellings = loops.number_words(_as_utf8(lines))
        types = spellings.tobytes().decode().split("\n")[:-1]
        if not types or lengths.max() > MOST_TOKENS or max(map(len, types)) > LONGEST_TOKEN:
            return None

        trial = replace(split, left_whole=0)
        left_whole = []
        for number in [number for number, word in enumerate(types) if split.mark in word]:
            trial.left_whole = 0
            _, tag = trial(types[number])
            if tag:
                return None
            if trial.left_whole:
                left_whole.append(number)
        split.left_whole += int(np.bincount(words)[left_whole].sum())

        text = Text(types, [], words, np.full_like(words, NO_TAG), lengths[lengths > 0])
        return cls(text, lengths, spellings, split.mark, loops)

    def rewrite(self, tags: np.ndarray, tagset: Sequence[str]) -> bytes:
        """With these `tags` (N,), all of which the format must be able to hold."""
        endings = _as_utf8(["", *(self._mark + tag for tag in tagset)])  # the first is for NO_TAG
        return self._loops.write_lines(
            self.text.words, self._spellings, tags - NO_TAG, endings, self._lengths
        ).tobytes()


def _as_utf8(lines: Sequence[str]) -> np.ndarray:
    return np.frombuffer("\n".join([*lines, ""]).encode(), np.uint8)

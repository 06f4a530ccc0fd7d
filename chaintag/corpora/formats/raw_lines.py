"""The compiled twin of `Slash`, for many lines that have no tags: the usual large input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from chaintag.compiled import Loops, with_twin
from chaintag.corpora.formats.base import LONGEST_TOKEN, MOST_TOKENS
from chaintag.corpora.formats.slash import Splitter
from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.text import Text


@dataclass(frozen=True)
class RawLines:
    """Some lines of untagged words, as the compiled loops have numbered them."""

    text: Text
    _lengths: np.ndarray  # of all the lines, blank ones too
    _spellings: np.ndarray  # see `number_words`
    _mark: str
    _loops: Loops

    @classmethod
    def read(cls, lines: Sequence[str], split: Splitter, loops: Loops) -> RawLines | None:
        """The lines as a text, or None if they hold a tag or break a limit. `Slash` then deals with them."""
        if (numbered := _number_words(loops, lines)) is None:
            return None
        words, lengths, spellings = numbered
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
        """The lines with these `tags` (N,), all of which the format must be able to hold."""
        endings = ["", *(self._mark + tag for tag in tagset)]  # the first is for NO_TAG
        return _write_lines(self._loops, self, tags - NO_TAG, endings)


@with_twin(lambda loops, lines: loops.number_words(_as_utf8(lines)))
def _number_words(lines: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Give no numbering, since without the loops `Slash` is as quick."""
    return None


def _write_in_loops(loops: Loops, lines: RawLines, tags: np.ndarray, endings: list[str]) -> bytes:
    return loops.write_lines(lines.text.words, lines._spellings, tags, _as_utf8(endings), lines._lengths).tobytes()


@with_twin(_write_in_loops)
def _write_lines(lines: RawLines, tags: np.ndarray, endings: list[str]) -> bytes:
    tokens = (lines.text.types[word] + endings[tag] for word, tag in zip(lines.text.words, tags, strict=True))
    return "".join(" ".join(islice(tokens, length)) + "\n" for length in lines._lengths).encode()


def _as_utf8(lines: Sequence[str]) -> np.ndarray:
    return np.frombuffer("\n".join([*lines, ""]).encode(), np.uint8)

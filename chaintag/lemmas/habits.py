"""What the training data never changes. A network has too few numbers and addresses to learn that from."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import groupby

from chaintag.lemmas.numbering import Example

_ADDRESS = re.compile(r"\w+://.+|www\..+|[^@\s]+@[^@\s]+\.\w+")
_NEARLY_ALWAYS = 0.95  # of the examples; a corpus has its slips


class Habits:
    """The habits of some examples. Where those show nothing, a word is left alone and keeps its digits."""

    def __init__(self, examples: Collection[Example]) -> None:
        is_unchanged: defaultdict[str | None, list[bool]] = defaultdict(list)
        for case, lemma in examples:
            is_unchanged[_kind_of(case.word)].append(lemma == case.word)
        self._changed_kinds = {kind for kind, outcomes in is_unchanged.items() if not _nearly_all(outcomes)}

        numbers = [(_digits(case.word), _digits(lemma)) for case, lemma in examples]
        self._keeps_digits = _nearly_all([before == after for before, after in numbers if before])

    def leave_alone(self, word: str) -> bool:
        """Whether this is a kind of word that is its own lemma."""
        kind = _kind_of(word)
        return kind is not None and kind not in self._changed_kinds

    def allow(self, word: str, lemma: str) -> bool:
        """Whether the word may have this lemma. `2001'de` may lose its ending, but not become `200`."""
        return not (self._keeps_digits and _digits(word)) or _digits(word) == _digits(lemma)


def _kind_of(word: str) -> str | None:
    """`address`, or for a word with no letters a pattern such as `0,0`. An ordinary word has None."""
    if _ADDRESS.fullmatch(word):
        return "address"
    if any(map(str.isalpha, word)):
        return None
    pattern = ("0" if character.isdigit() else character for character in word)
    return "".join(character for character, _ in groupby(pattern))


def _digits(word: str) -> list[int]:
    return [unicodedata.digit(character) for character in word if character.isdigit()]


def _nearly_all(outcomes: Sequence[bool]) -> bool:
    return sum(outcomes) >= _NEARLY_ALWAYS * len(outcomes)

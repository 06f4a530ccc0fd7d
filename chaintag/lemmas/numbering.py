"""Words, tags and lemmas as the copy network's numbers, and back."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import takewhile

import torch
from torch import Tensor

from chaintag.lemmas.copy_network import END, Words
from chaintag.tagging.table_model import Case
from chaintag.trellis import Packing

Example = tuple[Case, str]  # with its lemma


class Numbering:
    """Numbers the characters and the tags' parts in some examples, from 1."""

    def __init__(self, examples: Collection[Example]) -> None:
        self.alphabet = ["", *sorted({character for case, lemma in examples for character in case.word + lemma})]
        self._characters = {character: number for number, character in enumerate(self.alphabet)}
        parts = sorted({part for case, _ in examples for part in case.parts()})
        self.parts = {part: number for number, part in enumerate(parts, 1)}

    def knows_any_of(self, word: str) -> bool:
        return any(character in self._characters for character in word)

    def words(self, cases: Sequence[Case], device: torch.device) -> Words:
        """The network's input for these cases, which come longest first."""
        characters = [self._numbers(case.word, case.word) for case in cases]
        parts = [[self.parts.get(part, 0) for part in case.parts()] or [0] for case in cases]
        return Words(Packing(list(map(len, characters)), device), _padded(characters, device), _padded(parts, device))

    def lemmas(self, examples: Sequence[Example], device: torch.device) -> tuple[Tensor, Tensor]:
        """The characters (B, T) and lengths (B,) of the examples' lemmas."""
        characters = [self._numbers(lemma, case.word) for case, lemma in examples]
        return _padded(characters, device), torch.tensor(list(map(len, characters)), device=device)

    def spelled(self, numbers: Sequence[int], word: str) -> str:
        """The lemma of `word` that these numbers spell, up to their END."""
        v = len(self.alphabet)
        return "".join(self.alphabet[n] if n < v else word[n - v] for n in takewhile(lambda n: n != END, numbers))

    def _numbers(self, string: str, word: str) -> list[int]:
        """The characters of a string and then END, in the extended alphabet of `word`."""
        return [*(self._characters.get(c) or len(self.alphabet) + word.index(c) for c in string), END]


def _padded(rows: Sequence[list[int]], device: torch.device) -> Tensor:
    longest = max(map(len, rows))
    return torch.tensor([row + [0] * (longest - len(row)) for row in rows], device=device)

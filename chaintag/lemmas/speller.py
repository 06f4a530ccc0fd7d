"""Spelling out the lemma of a word that the dictionary lacks."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Collection, Container, Iterable

from chaintag.hardware.devices import CPU, seeded
from chaintag.lemmas.copy_network import CopyNetwork
from chaintag.lemmas.habits import Habits
from chaintag.lemmas.numbering import Example, Numbering
from chaintag.lemmas.search import best_lemmas
from chaintag.tagging.table_model import Case

LONGEST_WORD = 40  # a longer one is its own lemma

_WORDS_AT_ONCE = 256
_BONUS = 5.0  # nats for a favoured lemma


class Speller:
    """A copy network, with its numbering of the characters and tags in some examples."""

    def __init__(self, examples: Collection[Example], seed: int) -> None:
        self.examples_met = len(examples)
        self.numbering = Numbering(examples)
        with CPU, seeded(seed, CPU):
            self.network = CopyNetwork(len(self.numbering.alphabet), len(self.numbering.parts)).eval()

    def lemmas(self, cases: Iterable[Case], habits: Habits, favoured: Container[str] = ()) -> dict[Case, str]:
        """The best lemma of each case that keeps to the `habits`, or else the word itself."""
        lemmas = {case: case.word for case in cases}
        to_spell = [case for case in lemmas if self._can_read(case.word) and not habits.leave_alone(case.word)]
        to_spell.sort(key=lambda case: -len(case.word))
        for low in range(0, len(to_spell), _WORDS_AT_ONCE):
            some = to_spell[low : low + _WORDS_AT_ONCE]
            for case, log_probs in zip(some, self._candidates(some), strict=True):
                allowed = [lemma for lemma in log_probs if lemma and habits.allow(case.word, lemma)]
                merits = {lemma: log_probs[lemma] + _BONUS * (lemma in favoured) for lemma in allowed}
                lemmas[case] = max(merits, key=merits.__getitem__, default=case.word)
        return lemmas

    def _can_read(self, word: str) -> bool:
        return len(word) <= LONGEST_WORD and self.numbering.knows_any_of(word)

    def _candidates(self, cases: list[Case]) -> Iterable[dict[str, float]]:
        """For each case, the lemmas in its beam, with their log-probabilities."""
        device = self.network.characters.device
        beams, scores = best_lemmas(self.network, self.numbering.words(cases, device))
        for case, beam, its_scores in zip(cases, beams.tolist(), scores.tolist(), strict=True):
            log_probs: dict[str, float] = {}
            for numbers, score in zip(beam, its_scores, strict=True):  # the best first
                if score > -math.inf:
                    log_probs.setdefault(_tidied(self.numbering.spelled(numbers, case.word)), score)
            yield log_probs


def _tidied(lemma: str) -> str:
    """The lemma in NFC and with single spaces, as CoNLL-U demands."""
    return unicodedata.normalize("NFC", " ".join(lemma.split()))

"""Each word's lemma, given its tags."""

from __future__ import annotations

import json
import logging
import math
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import repeat
from typing import Any

import torch

from chaintag.lemmas.copy_network import CopyNetwork
from chaintag.lemmas.numbering import Case, Numbering
from chaintag.lemmas.search import best_lemmas
from chaintag.runtime.devices import CPU, seeded

log = logging.getLogger(__name__)

LONGEST_WORD = 40  # a longer one, such as a URL, is its own lemma unless the dictionary has it

_WORDS_AT_ONCE = 256
_KNOWN_LEMMA = 5.0  # nats in favour of a lemma that training met


class Lemmatiser:
    """It keeps its examples. So when it is given more, its network starts anew and learns them all."""

    def __init__(self) -> None:
        self.examples: Counter[tuple[Case, str]] = Counter()
        self.device = CPU
        self.add([], seed=0)

    def add(self, examples: Iterable[tuple[Case, str]], seed: int) -> None:
        self.examples.update(examples)
        self.words = {case.word for case, _ in self.examples}
        self._lemmas = {lemma for _, lemma in self.examples}
        self._dictionary = _commonest_lemmas(self.examples)
        self.numbering = Numbering(self.examples)
        with CPU, seeded(seed, CPU):
            self.network = CopyNetwork(len(self.numbering.alphabet), len(self.numbering.parts)).to(self.device).eval()
        self.is_trained = False  # until it is, a word outside the dictionary is its own lemma

    def lemmas(self, cases: Sequence[Case]) -> list[str]:
        """Each distinct case that the dictionary lacks is decoded once."""
        found = {case: self.look_up(case) for case in cases}
        if self.is_trained:
            found |= self.decode([case for case, lemma in found.items() if lemma is None])
        return [found[case] or case.word for case in cases]

    def look_up(self, case: Case) -> str | None:
        """By the word and its part of speech. Where training met the very same tags, those settle any doubt."""
        return self._dictionary.get(case) or self._dictionary.get(_by_part_of_speech(case))

    def decode(self, cases: Iterable[Case], favours_known_lemmas: bool = True) -> dict[Case, str]:
        favoured = self._lemmas if favours_known_lemmas else set()
        lemmas = {case: case.word for case in cases}
        readable = [
            case for case in lemmas if len(case.word) <= LONGEST_WORD and self.numbering.knows_any_of(case.word)
        ]
        readable.sort(key=lambda case: -len(case.word))
        for low in range(0, len(readable), _WORDS_AT_ONCE):
            some = readable[low : low + _WORDS_AT_ONCE]
            beams, scores = best_lemmas(self.network, self.numbering.words(some, self.device))
            lemmas |= zip(
                some, map(self._best_in_beam, some, beams.tolist(), scores.tolist(), repeat(favoured)), strict=True
            )
        return lemmas

    def _best_in_beam(self, case: Case, beam: list[list[int]], scores: list[float], favoured: set[str]) -> str:
        merits: dict[str, float] = {}
        for numbers, score in zip(beam, scores, strict=True):
            if score > -math.inf and (lemma := _tidied(self.numbering.spelled(numbers, case.word))):
                merits[lemma] = max(merits.get(lemma, -math.inf), score + _KNOWN_LEMMA * (lemma in favoured))
        return max(merits, key=merits.__getitem__, default=case.word)

    def to(self, device: torch.device) -> None:
        self.device = device
        self.network.to(device)

    def state(self) -> dict[str, Any]:
        examples = [(*case, lemma, count) for (case, lemma), count in self.examples.items()]
        parameters = dict(self.network.state_dict())
        return {"examples": json.dumps(examples), "parameters": parameters, "is_trained": self.is_trained}

    def restore(self, state: dict[str, Any]) -> None:
        for word, tags, lemma, count in json.loads(state["examples"]):
            self.examples[Case(word, tuple(tags)), lemma] = count
        self.add([], seed=0)
        self.network.load_state_dict(state["parameters"])
        self.is_trained = state["is_trained"]
        if not self.is_trained and any(case.word != lemma for case, lemma in self.examples):
            log.warning(
                "This model's lemmatiser was never fully trained, so a word outside its dictionary is its own lemma"
            )


def _by_part_of_speech(case: Case) -> Case:
    return Case(case.word, case.tags[:1])


def _commonest_lemmas(examples: Counter[tuple[Case, str]]) -> dict[Case, str]:
    counts: defaultdict[Case, Counter[str]] = defaultdict(Counter)
    for (case, lemma), count in examples.items():
        for key in {case, _by_part_of_speech(case)}:
            counts[key][lemma] += count
    return {key: max(lemmas, key=lemmas.__getitem__) for key, lemmas in counts.items()}


def _tidied(lemma: str) -> str:
    """As CoNLL-U demands."""
    return unicodedata.normalize("NFC", " ".join(lemma.split()))

"""Each word's lemma, given its tags."""

from __future__ import annotations

import json
import logging
import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from itertools import groupby, islice
from typing import Any, ClassVar

import torch

from chaintag.corpora.metadata import Layout
from chaintag.devices import CPU, seeded
from chaintag.formats.options import ModelHints
from chaintag.inference.pipeline import LemmaInput
from chaintag.layers.lemma_network import CopyNetwork, Example, Numbering, best_lemmas

log = logging.getLogger(__name__)


# What the training data never changes. A network has too few numbers and addresses to learn that from.


_ADDRESS = re.compile(r"\w+://.+|www\..+|[^@\s]+@[^@\s]+\.\w+")
_NEARLY_ALWAYS = 0.95  # of the examples; a corpus has its slips


class LemmaHeuristics:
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


# Spelling out the lemma of a word that the dictionary lacks.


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

    def lemmas(
        self, cases: Iterable[LemmaInput], habits: LemmaHeuristics, favoured: Container[str] = ()
    ) -> dict[LemmaInput, str]:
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

    def _candidates(self, cases: list[LemmaInput]) -> Iterable[dict[str, float]]:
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


# Each word's lemma, given its tags.


class Lemmatiser:
    """A dictionary of all the examples so far, and a speller for the words that it lacks."""

    kind: ClassVar[str] = "lemma"

    runs: Sequence[dict[str, Any]] = ()  # it keeps the record of training, if there is no other column,
    files_seen: Mapping[str, Any] = {}  # and likewise these

    def __init__(self) -> None:
        self.layout = Layout()  # where the training files had the lemmas
        self.tokenizer: Any = None  # it keeps any that has been learned, if there is no other column
        self.examples: Counter[Example] = Counter()
        self.device = CPU
        self.speller = Speller([], seed=0)
        self.is_trained = False  # until the speller is, a word outside the dictionary is its own lemma
        self.add([])

    @property
    def hints(self) -> ModelHints:
        """What helps to find the lemmas in a file."""
        return ModelHints(layout=self.layout, are_lemmas=True, tokenizer=self.tokenizer)

    def add(self, examples: Iterable[Example]) -> None:
        """Put these in the dictionary. The speller stays as it is, until training has a better one."""
        self.examples.update(examples)
        self.words = {case.word for case, _ in self.examples}
        self.habits = LemmaHeuristics(self.examples)
        self._known_lemmas = {lemma for _, lemma in self.examples}
        self._dictionary = _commonest_lemmas(self.examples)

    def lemmas(self, cases: Sequence[LemmaInput]) -> list[str]:
        """The lemma of each case. Each distinct one that the dictionary lacks is spelled once."""
        found = {case: self.look_up(case) for case in cases}
        if self.is_trained:
            found |= self.spelled_by(self.speller, [case for case, lemma in found.items() if lemma is None])
        return [found[case] or case.word for case in cases]

    def look_up(self, case: LemmaInput) -> str | None:
        """The dictionary's lemma for the word with these very tags, or else with this part of speech."""
        return self._dictionary.get(case) or self._dictionary.get(_by_part_of_speech(case))

    def spelled_by(self, speller: Speller, cases: Iterable[LemmaInput]) -> dict[LemmaInput, str]:
        """The lemmas that this speller, ours or a rival, would give to new words."""
        return speller.lemmas(cases, self.habits, favoured=self._known_lemmas)

    def to(self, device: torch.device) -> None:
        self.device = device
        self.speller.network.to(device)

    def state(self) -> dict[str, Any]:
        """What a model file holds of it."""
        return {
            "examples": json.dumps([(*case, lemma, count) for (case, lemma), count in self.examples.items()]),
            "numbered_examples": self.speller.examples_met,
            "parameters": dict(self.speller.network.state_dict()),
            "is_trained": self.is_trained,
        }

    def restore(self, state: dict[str, Any]) -> None:
        for word, tags, lemma, count in json.loads(state["examples"]):
            self.examples[LemmaInput(word, tuple(tags)), lemma] = count
        self.add([])
        self.speller = Speller(list(islice(self.examples, state.get("numbered_examples"))), seed=0)
        self.speller.network.load_state_dict(state["parameters"])
        self.is_trained = state["is_trained"]
        if not self.is_trained and any(case.word != lemma for case, lemma in self.examples):
            log.warning(
                "This model's lemmatiser was never fully trained, so a word outside its dictionary is its own lemma"
            )


def _by_part_of_speech(case: LemmaInput) -> LemmaInput:
    return LemmaInput(case.word, case.tags[:1])


def _commonest_lemmas(examples: Counter[Example]) -> dict[LemmaInput, str]:
    counts: defaultdict[LemmaInput, Counter[str]] = defaultdict(Counter)
    for (case, lemma), count in examples.items():
        for key in {case, _by_part_of_speech(case)}:
            counts[key][lemma] += count
    return {key: max(lemmas, key=lemmas.__getitem__) for key, lemmas in counts.items()}

"""Each word's lemma, given its tags."""

from __future__ import annotations

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any, ClassVar

import torch

from chaintag.corpora.layout import Layout
from chaintag.corpora.reading.options import Known
from chaintag.hardware.devices import CPU
from chaintag.lemmas.habits import Habits
from chaintag.lemmas.numbering import Example
from chaintag.lemmas.speller import Speller
from chaintag.tagging.table_model import Case

log = logging.getLogger(__name__)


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
    def known(self) -> Known:
        """What helps to find the lemmas in a file."""
        return Known(layout=self.layout, are_lemmas=True, tokenizer=self.tokenizer)

    def add(self, examples: Iterable[Example]) -> None:
        """Put these in the dictionary. The speller stays as it is, until training has a better one."""
        self.examples.update(examples)
        self.words = {case.word for case, _ in self.examples}
        self.habits = Habits(self.examples)
        self._known_lemmas = {lemma for _, lemma in self.examples}
        self._dictionary = _commonest_lemmas(self.examples)

    def lemmas(self, cases: Sequence[Case]) -> list[str]:
        """The lemma of each case. Each distinct one that the dictionary lacks is spelled once."""
        found = {case: self.look_up(case) for case in cases}
        if self.is_trained:
            found |= self.spelled_by(self.speller, [case for case, lemma in found.items() if lemma is None])
        return [found[case] or case.word for case in cases]

    def look_up(self, case: Case) -> str | None:
        """The dictionary's lemma for the word with these very tags, or else with this part of speech."""
        return self._dictionary.get(case) or self._dictionary.get(_by_part_of_speech(case))

    def spelled_by(self, speller: Speller, cases: Iterable[Case]) -> dict[Case, str]:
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
            self.examples[Case(word, tuple(tags)), lemma] = count
        self.add([])
        self.speller = Speller(list(islice(self.examples, state.get("numbered_examples"))), seed=0)
        self.speller.network.load_state_dict(state["parameters"])
        self.is_trained = state["is_trained"]
        if not self.is_trained and any(case.word != lemma for case, lemma in self.examples):
            log.warning(
                "This model's lemmatiser was never fully trained, so a word outside its dictionary is its own lemma"
            )


def _by_part_of_speech(case: Case) -> Case:
    return Case(case.word, case.tags[:1])


def _commonest_lemmas(examples: Counter[Example]) -> dict[Case, str]:
    counts: defaultdict[Case, Counter[str]] = defaultdict(Counter)
    for (case, lemma), count in examples.items():
        for key in {case, _by_part_of_speech(case)}:
            counts[key][lemma] += count
    return {key: max(lemmas, key=lemmas.__getitem__) for key, lemmas in counts.items()}

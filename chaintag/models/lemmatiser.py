"""Predicting each word's lemma, given its tags.

`Lemmatiser` looks the word up in a dictionary of its training examples. For any other word, `Speller` has a network
spell out the lemma, within the limits of `LemmaHeuristics`.
"""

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
from chaintag.layers.lemma_network import CopyNetwork, LemmaExample, Numbering, best_lemmas

log = logging.getLogger(__name__)

LONGEST_WORD = 40  # a longer word is its own lemma

_BATCH_SIZE = 256  # words
_FAVOURED_BONUS = 5.0  # nats for a favoured lemma
_ADDRESS = re.compile(r"\w+://.+|www\..+|[^@\s]+@[^@\s]+\.\w+")
_NEARLY_ALWAYS = 0.95  # of the examples; not all, since a corpus has errors


class Lemmatiser:
    """A dictionary of all the training examples so far, and a `Speller` for the words that it lacks."""

    kind: ClassVar[str] = "lemma"

    # A pipeline with no other column keeps these here, and likewise its `tokenizer`.
    runs: Sequence[dict[str, Any]] = ()  # the record of training
    files_seen: Mapping[str, Any] = {}

    def __init__(self) -> None:
        self.layout = Layout()  # where the training files had the lemmas
        self.tokenizer: Any = None
        self.examples: Counter[LemmaExample] = Counter()
        self.device = CPU
        self.speller = Speller([], seed=0)
        self.is_trained = False  # until the speller is trained, a word outside the dictionary is its own lemma
        self.add([])

    @property
    def hints(self) -> ModelHints:
        """The hints that help a reader to find the column of lemmas in a file."""
        return ModelHints(layout=self.layout, are_lemmas=True, tokenizer=self.tokenizer)

    def add(self, examples: Iterable[LemmaExample]) -> None:
        """Put the examples in the dictionary. The speller stays as it is, until training finds a better one."""
        self.examples.update(examples)
        self.words = {token.word for token, _ in self.examples}
        self.habits = LemmaHeuristics(self.examples)
        self._known_lemmas = {lemma for _, lemma in self.examples}
        self._dictionary = _commonest_lemmas(self.examples)

    def lemmas(self, tokens: Sequence[LemmaInput]) -> list[str]:
        """Return the lemma of each token. Each distinct token that the dictionary lacks is spelled only once."""
        found = {token: self.look_up(token) for token in tokens}
        if self.is_trained:
            found |= self.spelled_by(self.speller, [token for token, lemma in found.items() if lemma is None])
        return [found[token] or token.word for token in tokens]

    def look_up(self, token: LemmaInput) -> str | None:
        """Return the dictionary's lemma for the word with exactly these tags, or else with this part of speech."""
        return self._dictionary.get(token) or self._dictionary.get(_by_part_of_speech(token))

    def spelled_by(self, speller: Speller, tokens: Iterable[LemmaInput]) -> dict[LemmaInput, str]:
        """Return the lemmas that `speller` gives to new words. It may be our own, or a candidate to replace it."""
        return speller.lemmas(tokens, self.habits, favoured=self._known_lemmas)

    def to(self, device: torch.device) -> None:
        self.device = device
        self.speller.network.to(device)

    def state(self) -> dict[str, Any]:
        """Return the lemmatiser as a model file holds it."""
        return {
            "examples": json.dumps([(*token, lemma, count) for (token, lemma), count in self.examples.items()]),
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
        if not self.is_trained and any(token.word != lemma for token, lemma in self.examples):
            log.warning(
                "This model's lemmatiser was never fully trained, so a word outside its dictionary is its own lemma"
            )


def _commonest_lemmas(examples: Counter[LemmaExample]) -> dict[LemmaInput, str]:
    """Map each word with all its tags, and with only its part of speech, to its commonest lemma."""
    counts: defaultdict[LemmaInput, Counter[str]] = defaultdict(Counter)
    for (token, lemma), count in examples.items():
        for key in {token, _by_part_of_speech(token)}:
            counts[key][lemma] += count
    return {key: max(lemmas, key=lemmas.__getitem__) for key, lemmas in counts.items()}


def _by_part_of_speech(token: LemmaInput) -> LemmaInput:
    return LemmaInput(token.word, token.tags[:1])


class Speller:
    """Spells lemmas with a copy network, whose characters and tags are numbered from the given examples."""

    def __init__(self, examples: Collection[LemmaExample], seed: int) -> None:
        self.examples_met = len(examples)
        self.numbering = Numbering(examples)
        with CPU, seeded(seed, CPU):
            self.network = CopyNetwork(len(self.numbering.alphabet), len(self.numbering.parts)).eval()

    def lemmas(
        self, tokens: Iterable[LemmaInput], heuristics: LemmaHeuristics, favoured: Container[str] = ()
    ) -> dict[LemmaInput, str]:
        """Return each token's best lemma among those that the `heuristics` allow, or else the word itself."""
        lemmas = {token: token.word for token in tokens}
        to_spell = [token for token in lemmas if self._can_read(token.word) and not heuristics.is_own_lemma(token.word)]
        to_spell.sort(key=lambda token: -len(token.word))
        for start in range(0, len(to_spell), _BATCH_SIZE):
            batch = to_spell[start : start + _BATCH_SIZE]
            for token, log_probs in zip(batch, self._candidates(batch), strict=True):
                allowed = [lemma for lemma in log_probs if lemma and heuristics.allow(token.word, lemma)]
                scores = {lemma: log_probs[lemma] + _FAVOURED_BONUS * (lemma in favoured) for lemma in allowed}
                lemmas[token] = max(scores, key=scores.__getitem__, default=token.word)
        return lemmas

    def _can_read(self, word: str) -> bool:
        return len(word) <= LONGEST_WORD and self.numbering.knows_any_of(word)

    def _candidates(self, tokens: list[LemmaInput]) -> Iterable[dict[str, float]]:
        """Yield the lemmas in each token's beam, with their log-probabilities."""
        device = self.network.characters.device
        beams, scores = best_lemmas(self.network, self.numbering.words(tokens, device))
        for token, beam, beam_scores in zip(tokens, beams.tolist(), scores.tolist(), strict=True):
            log_probs: dict[str, float] = {}
            for numbers, score in zip(beam, beam_scores, strict=True):  # the best first
                if score > -math.inf:
                    log_probs.setdefault(_normalised(self.numbering.spelled(numbers, token.word)), score)
            yield log_probs


def _normalised(lemma: str) -> str:
    """Return the lemma in NFC and with single spaces, as CoNLL-U demands."""
    return unicodedata.normalize("NFC", " ".join(lemma.split()))


class LemmaHeuristics:
    """Rules for what the training examples never change: numbers, punctuation, addresses and a word's digits.

    A network sees too few numbers and addresses to learn this. Where the examples give no evidence, such a word is its
    own lemma, and any word keeps its digits.
    """

    def __init__(self, examples: Collection[LemmaExample]) -> None:
        is_unchanged: defaultdict[str | None, list[bool]] = defaultdict(list)
        for token, lemma in examples:
            is_unchanged[_special_kind(token.word)].append(lemma == token.word)
        self._changed_kinds = {kind for kind, outcomes in is_unchanged.items() if not _nearly_all(outcomes)}

        numbers = [(_digits(token.word), _digits(lemma)) for token, lemma in examples]
        self._keeps_digits = _nearly_all([before == after for before, after in numbers if before])

    def is_own_lemma(self, word: str) -> bool:
        """Whether this is a kind of word that is its own lemma."""
        kind = _special_kind(word)
        return kind is not None and kind not in self._changed_kinds

    def allow(self, word: str, lemma: str) -> bool:
        """Whether the word may have this lemma. `2001'de` may lose its ending, but not become `200`."""
        return not (self._keeps_digits and _digits(word)) or _digits(word) == _digits(lemma)


def _special_kind(word: str) -> str | None:
    """Return `address`, or a pattern such as `0,0` for a word with no letters, or None for an ordinary word."""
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

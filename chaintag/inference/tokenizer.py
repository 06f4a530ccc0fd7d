"""A learned tokeniser: a feature CRF that tags characters with what they start, and so finds words and sentences.

features/tokenizer.py has its features, and training/tokenizer.py trains it.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Sequence
from copy import copy
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from chaintag import old_pickles
from chaintag.compiled import Job
from chaintag.corpora.characters import ADDRESS, STOPS, fold
from chaintag.corpora.offsets import Bounds, Passage
from chaintag.corpora.paragraphs import Paragraph, Tokenizer
from chaintag.features.extract import token_chunks
from chaintag.features.hashing import KeyedRows
from chaintag.features.tokenizer import Characters, Starts, TokenStats, boundary_keys, candidates, plain_form
from chaintag.inference.frozen_scores import Parameters
from chaintag.inference.numpy_trellis import Scores, best_tags

_ADDRESS = re.compile(ADDRESS)
_SIGN_OF_ADDRESS = re.compile(r"[@.:](?:(?<=@)|[A-Za-z][A-Za-z]|//)")  # which is far quicker to search for
_CLOSING = "\"'”’»)」』）"


class LearnedTokenizer(Tokenizer):
    """Splits text as a treebank was split. `contractions` and `abbreviations` hold tokens in their `plain_form`."""

    characters_at_once = 2**16
    _frequency: Callable[[str], float] | None = None  # of a word in the tagger's training data

    def __init__(
        self,
        weights: KeyedRows,
        table: np.ndarray,
        stats: TokenStats,
        contractions: dict[str, list[str]],
        abbreviations: set[str],
    ) -> None:
        self.weights, self.table, self.stats = weights, table, stats
        self.contractions, self.abbreviations = contractions, abbreviations
        self.job = Job()

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(old_pickles.with_new_names(attributes))

    def state(self) -> dict[str, Any]:
        """The tokeniser as a model file holds it."""
        parameters = {"transitions": self.table}
        for name, table in {"weights": self.weights, **self.stats._asdict()}.items():
            keys, rows = table.entries()
            parameters[f"{name}.keys"] = keys.view(np.int64)
            parameters[f"{name}.values"] = np.concatenate([table.values[:1], rows])
        contractions = json.dumps(self.contractions)
        return {"parameters": parameters, "contractions": contractions, "abbreviations": sorted(self.abbreviations)}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> LearnedTokenizer:
        """The tokeniser whose `state` a model file holds."""
        parameters = Parameters(state["parameters"])
        weights = parameters.table("weights", len(Starts))
        table = parameters.array("transitions", len(Starts) + 1, len(Starts) + 1)
        stats = TokenStats(*(parameters.table(name, dtype=np.int32) for name in TokenStats._fields))
        return cls(weights, table, stats, json.loads(state["contractions"]), set(state["abbreviations"]))

    def start(self, job: Job) -> None:
        """Count all further work as part of `job`."""
        self.job = job

    def with_vocabulary(self, frequency: Callable[[str], float]) -> LearnedTokenizer:
        informed = copy(self)
        informed._frequency = frequency
        return informed

    def ends_sentence(self, line: str) -> bool:
        last_word = "".join(line[-80:].split()[-1:])
        is_initial = len(last_word) == 2 and last_word[0].isupper()
        is_abbreviation = is_initial or plain_form(last_word) in self.abbreviations
        return last_word.rstrip(_CLOSING).endswith(tuple(STOPS)) and not is_abbreviation

    def cut(self, paragraphs: Sequence[Paragraph]) -> list[list[Passage]]:
        characters = Characters([paragraph.text for paragraph in paragraphs])
        addresses = _addresses_in(paragraphs, characters)
        is_free = np.ones(len(characters.codes), bool)
        for first, stop in addresses.tolist():
            is_free[first + 1 : stop] = False
        places = candidates(characters, self.stats, self.job.kernels, among=is_free)
        offsets = np.append(characters.starts.take(places).searchsorted(characters.paragraph_starts), len(places))
        self.job.count(np.diff(offsets))
        unary = self._unary(characters, places, offsets)
        unary[np.isin(places, addresses), : Starts.TOKEN] = -np.inf  # an address is a token, and so is what follows
        tags = best_tags(self.job.kernels, Scores(unary, np.arange(len(unary)), offsets, self.table, 1.0))
        opens_word = tags != Starts.NOTHING
        return self._passages(paragraphs, _Words.of(characters, places[opens_word], tags[opens_word]))

    def _unary(self, characters: Characters, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """(P, 6) the score of each thing that each of the `places` may start. `offsets` has each paragraph's first."""
        kernels = self.job.kernels
        rows = self.weights.keys.find(boundary_keys(characters, places, self.stats, kernels), kernels)  # (templates, P)
        unary = np.concatenate(
            [self.weights.values.take(rows[:, some], 0).sum(0) for some in token_chunks(len(places))]
        )
        unary[offsets[:-1][np.diff(offsets) > 0], : Starts.SENTENCE] = -np.inf  # a paragraph starts a sentence
        unary[characters.chunks.opens.take(places), Starts.WORD] = -np.inf
        return unary

    def _passages(self, paragraphs: Sequence[Paragraph], words: _Words) -> list[list[Passage]]:
        """Group the words into sentences, and those by paragraph."""
        found: list[list[Passage]] = [[] for _ in paragraphs]
        starts, ends, tags = words.starts.tolist(), words.ends.tolist(), words.tags.tolist()
        shifts = np.array([paragraph.start for paragraph in paragraphs], np.int64).take(words.paragraphs)
        bounds = list(zip((words.starts + shifts).tolist(), (words.ends + shifts).tolist(), strict=True))
        unusual_before = np.append(0, words.is_unusual.cumsum()).tolist()

        firsts = np.flatnonzero(words.tags >= Starts.SENTENCE)
        ranges = pairwise([*firsts.tolist(), len(tags)])
        for number, (first, stop) in zip(words.paragraphs.take(firsts).tolist(), ranges, strict=True):
            text, start, _ = paragraphs[number]
            forms = [text[low:high] for low, high in zip(starts[first:stop], ends[first:stop], strict=True)]
            passage = Passage(text, start, forms, bounds[first:stop])
            is_usual = unusual_before[first] == unusual_before[stop]
            if self._must_be_contraction(forms[0]):
                tags[first], is_usual = Starts.SENTENCE_AND_CONTRACTION, False
            found[number].append(passage if is_usual else self._with_multiword_tokens(passage, tags[first:stop]))
        return found

    def _must_be_contraction(self, first_token: str) -> bool:
        """Whether a sentence's first token is a contraction that training never had as a word, such as `Au`.

        So few sentences open with one that the weights cannot be relied on there.
        """
        is_known = plain_form(first_token) in self.contractions
        return is_known and self._frequency is not None and not self._frequency(fold(first_token).capitalize())

    def _with_multiword_tokens(self, passage: Passage, tags: Sequence[int]) -> Passage:
        """The sentence with its contractions spelled out, and with the words of each token put together."""
        words: list[str] = []
        bounds: list[Bounds] = []
        token_starts = []
        for word, its_bounds, tag in zip(passage.words, passage.bounds, tags, strict=True):
            if tag != Starts.WORD:
                token_starts.append(len(words))
            is_contraction = tag in (Starts.CONTRACTION, Starts.SENTENCE_AND_CONTRACTION)
            parts = self._spelled_out(word) if is_contraction else [" ".join(word.split())]
            words += parts
            bounds += [its_bounds] * len(parts)
        multiword = [(first, stop) for first, stop in pairwise([*token_starts, len(words)]) if stop > first + 1]
        return passage._replace(words=words, bounds=bounds, multiword=multiword)

    def _spelled_out(self, token: str) -> list[str]:
        """The words that a contraction stands for, capitalised as it is."""
        first, *others = self.contractions.get(plain_form(token)) or [" ".join(token.split())]
        if token.isupper() and len(token) > 1:
            return [word.upper() for word in (first, *others)]
        return [first[:1].upper() + first[1:] if token[0].isupper() else first, *others]


def _addresses_in(paragraphs: Sequence[Paragraph], characters: Characters) -> np.ndarray:
    """(n, 2) the first of the `characters` in each web or mail address, and the one after its last."""
    bounds = [
        (shift + found.start(), shift + found.end())
        for (text, _, _), shift in zip(paragraphs, characters.paragraph_starts.tolist(), strict=True)
        if _SIGN_OF_ADDRESS.search(text)
        for found in _ADDRESS.finditer(text)
    ]
    return characters.starts.searchsorted(np.array(bounds, np.int64).reshape(-1, 2))


class _Words(NamedTuple):
    """The N words that were found in some paragraphs, before any contraction is spelled out."""

    tags: np.ndarray  # (N,) the `Starts` of each word's first character
    paragraphs: np.ndarray  # (N,)
    starts: np.ndarray  # (N,) in its paragraph
    ends: np.ndarray  # (N,)
    is_unusual: np.ndarray  # (N,) whether it holds a space, or is a contraction or only part of a token

    @classmethod
    def of(cls, characters: Characters, firsts: np.ndarray, tags: np.ndarray) -> _Words:
        """The words whose first characters are `firsts`. Each ends before the next one, or at its paragraph's end."""
        is_stop = characters.is_edge.copy()
        is_stop[firsts] = True
        stops = np.flatnonzero(is_stop)
        lasts = stops.take(stops.searchsorted(firsts, "right")) - 1
        has_space = characters.chunks.number.take(firsts) != characters.chunks.number.take(lasts)
        is_unusual = has_space | ((tags != Starts.TOKEN) & (tags != Starts.SENTENCE))

        starts, ends = characters.starts.take(firsts), characters.ends.take(lasts)
        paragraphs = characters.paragraph_starts.searchsorted(starts, "right") - 1
        shifts = characters.paragraph_starts.take(paragraphs)
        return cls(tags, paragraphs, starts - shifts, ends - shifts, is_unusual)

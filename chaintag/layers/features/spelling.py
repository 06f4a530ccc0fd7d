"""Features of a word type by itself: its affixes, its shape, and the tags of the words it resembles."""

from __future__ import annotations

import unicodedata
from array import array
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch

from chaintag import compiled
from chaintag.corpora.word_counts import OOV, WordCounts
from chaintag.layers.features.keys import Strings, codes_of, key_of_cut, mix, salts
from chaintag.layers.features.tables import WordNumbers, WordTable
from chaintag.runtime.hashing import Cut
from chaintag.trellis import to_bordered

Spelling = dict[str, np.ndarray]  # feature name -> (T,) keys

_WORD, _LOWER, _TITLE, _SHAPE = range(4)  # the spellings of a word

# name: (spelling, cut, n). Affixes are in lower case; the shape keeps what that loses.
_ATTRIBUTES = {
    "word": (_WORD, Cut.STEM, 0),
    "lower": (_LOWER, Cut.STEM, 0),
    "shape": (_SHAPE, Cut.COLLAPSED, 0),
    "initial": (_SHAPE, Cut.PREFIX, 1),
    "pattern": (_SHAPE, Cut.SUFFIX, 5),
    "length": (_WORD, Cut.LENGTH, 12),
    **{f"suffix{n}": (_LOWER, Cut.SUFFIX, n) for n in range(1, 6)},
    **{f"prefix{n}": (_LOWER, Cut.PREFIX, n) for n in range(1, 5)},
}
# Other words, whose ambiguity classes are attributes of this one
_RELATIVES = {
    "kin lower": (_LOWER, Cut.STEM, 0),
    "kin title": (_TITLE, Cut.STEM, 0),
    "kin head": (_LOWER, Cut.AFTER_LAST, ord("-")),
    **{f"kin stem{n}": (_LOWER, Cut.STEM, n) for n in range(1, 4)},
}
NAMES = (*_ATTRIBUTES, *_RELATIVES)
RARITIES = ("rarity", "lower rarity")

_ALL = [*_ATTRIBUTES.values(), *_RELATIVES.values()]
_CUTS = np.array(_ALL, np.int64)
_BY_CUT = [(how, rows := np.flatnonzero(_CUTS[:, 1] == how), _CUTS[rows, 0], _CUTS[rows, 2:]) for how in Cut]
_SAVED_BY_WORD = 0.5e-6  # seconds

_FEW_WORDS, _LONG = 100, 50  # so few words, shorter than this, are cut one by one, and remembered
_WORDS_REMEMBERED = 2**14

_TAG_RANGE = 4096
_FREQUENCY_BANDS = (1, 2, 4, 10, 50)
_SHAPES = {"Lu": "X", "Lt": "X", "Ll": "x", "Lm": "x", "Lo": "o", "Mn": "x", "Mc": "x", "Nd": "d"}


class _Shapes(dict[int, str]):
    """For `str.translate`, so that `McCoy-2` becomes `XxXxx-d`."""

    def __missing__(self, code: int) -> str:
        self[code] = _SHAPES.get(unicodedata.category(chr(code)), chr(code))
        return self[code]


_TO_SHAPES = _Shapes()


def spell(forms: Sequence[str], kin: AmbiguityClasses | None = None) -> Spelling:
    """The attributes of each word, by name."""
    return dict(zip(NAMES, attribute_table(forms, kin.numbers() if kin else None), strict=False))


def attribute_table(forms: Sequence[str], kin: WordNumbers | None) -> np.ndarray:
    """(attributes, T) in the order of NAMES. The relatives come only with `kin`."""
    loops = compiled.loops(_SAVED_BY_WORD * len(forms))
    keys = loops.cut_words(*_spellings(forms), _CUTS) if loops else _cut(forms)
    if kin is None:
        return keys[: len(_ATTRIBUTES)]
    if loops:
        loops.replace_kin(keys, len(_ATTRIBUTES), kin.keys.tables, kin.values)
        return keys
    words, relatives = keys[0], keys[len(_ATTRIBUTES) :]
    is_another_word = relatives != words  # a word is no kin to itself: that would show a training token its tag
    relatives[:] = kin.of(relatives) * is_another_word
    return keys


def _cut(forms: Sequence[str]) -> np.ndarray:
    """(cuts, T), word by word or all at once, whichever is quicker."""
    if len(forms) <= _FEW_WORDS and max(map(len, forms), default=_LONG) < _LONG:
        return np.frombuffer(b"".join(map(_cut_word, forms)), np.uint64).reshape(len(forms), -1).T.copy()

    codes, lengths = _spellings(forms)
    strings, numbers = Strings(codes, lengths.ravel()), np.arange(lengths.size).reshape(lengths.shape)
    keys = np.empty((len(_CUTS), lengths.shape[1]), np.uint64)
    for how, rows, spellings, n in _BY_CUT:
        keys[rows] = strings.select(numbers[spellings]).cut(how, n)
    return keys


@lru_cache(_WORDS_REMEMBERED)
def _cut_word(word: str) -> bytes:
    spellings = word, word.lower(), word.capitalize(), word.translate(_TO_SHAPES)
    return array("Q", [key_of_cut(spellings[spelling], how, n) for spelling, how, n in _ALL]).tobytes()


def _spellings(forms: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Their characters, end to end, and their lengths (4, T)."""
    cases = [*forms, *map(str.lower, forms), *map(str.capitalize, forms)]
    lengths = np.fromiter(map(len, cases + cases[: len(forms)]), np.int64, 4 * len(forms))
    return codes_of("".join(cases) + "".join(forms).translate(_TO_SHAPES)), lengths.reshape(4, len(forms))


def rarities(forms: Sequence[str], counts: WordCounts, are_counted: bool) -> np.ndarray:
    """(2, T) how often training met each word, as written and in lower case. A new name is rare both ways.

    If the tokens `are_counted`, each leaves itself out, since a new token will not be in the counts either.
    """
    words = counts.word_ids(forms)
    in_lower_case = counts.word_ids(list(map(str.lower, forms)))

    def rarity(ids: np.ndarray) -> np.ndarray:
        tokens = np.where(ids == OOV, 0, counts.times_seen[ids])
        other_tokens = tokens - (ids == words) if are_counted else tokens
        return np.digitize(other_tokens, _FREQUENCY_BANDS).astype(np.uint64)

    return np.stack([rarity(words), rarity(in_lower_case)])


class AmbiguityClasses(WordTable):
    """Each tagged word's class: its usual tag, and its second if that is common. Both are bordered, and 0 is none."""

    def __init__(self) -> None:
        super().__init__(torch.zeros(1, dtype=torch.int32))

    def learn(self, counts: WordCounts) -> None:
        words = np.setdiff1d(np.flatnonzero(counts.times_tagged), [OOV])
        by_tag = counts.by_tag[words]  # a copy
        usual = by_tag.argmax(1)
        usual_count = by_tag.max(1)
        by_tag[np.arange(len(words)), usual] = 0
        second = np.where(by_tag.max(1) >= 0.2 * usual_count, to_bordered(by_tag.argmax(1)), 0)

        forms = list(counts.words)
        keys = mix(Strings.of([forms[word] for word in words]).whole())
        self.replace(keys, torch.from_numpy(to_bordered(usual) * _TAG_RANGE + second))


def attribute_of(spelling: Spelling, template: str) -> np.ndarray:
    """(T,) for a template such as `suffix2` or `suffix2 & shape`."""
    parts = [spelling[name] for name in template.split(" & ")]
    return parts[0] if len(parts) == 1 else mix(*parts)


def conjoin(spelling: Spelling, templates: Sequence[str]) -> np.ndarray:
    """(T, len(templates)) keys."""
    names = salts(*templates)
    return mix(np.stack([attribute_of(spelling, template) for template in templates], 1), names.T)


AFFIXES = (*(f"suffix{n}" for n in range(1, 6)), *(f"prefix{n}" for n in range(1, 5)))
SHAPES = ("shape", "pattern", "length", "suffix1 & initial", "suffix2 & initial", "suffix3 & initial")
KIN = ("kin lower & shape", "kin title", "kin head", *(f"kin stem{n} & suffix{n}" for n in range(1, 4)))

"""Features of a word type by itself: its affixes, its shape, and the tags of the words it resembles."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

import numpy as np

from chaintag.compiled import Loops, with_twin
from chaintag.corpora.numbering import to_bordered
from chaintag.corpora.word_counts import OOV, WordCounts
from chaintag.features.characters import shape_of
from chaintag.features.cuts import cut_words
from chaintag.features.keys import codes_of, mix, salts, word_keys
from chaintag.features.lookup import KeyedRows
from chaintag.runtime.hashing import Cut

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
OUTLINES = ("bare", "script")

_CUTS = np.array([*_ATTRIBUTES.values(), *_RELATIVES.values()], np.int64)  # (cuts, 3)

_TAG_RANGE = 4096
_SECOND_TAG = 0.2  # of the usual tag's count
_FREQUENCY_BANDS = (1, 2, 4, 10, 50)
TIMES_SEEN = ("0", "1", "2-3", "4-9", "10-49", "50+")  # each rarity, in words
_SHAPES = {"Lu": "X", "Lt": "X", "Ll": "x", "Lm": "x", "Lo": "o", "Mn": "x", "Mc": "x", "Nd": "d"}


class _Shapes(dict[int, str]):
    """A table for `str.translate` that turns `McCoy-2` into `XxXxx-d`."""

    def __missing__(self, code: int) -> str:
        self[code] = _SHAPES.get(unicodedata.category(chr(code)), chr(code))
        return self[code]


_TO_SHAPES = _Shapes()


def shapes_of(characters: str) -> str:
    return characters.translate(_TO_SHAPES)


def bare(word: str) -> str:
    """The word in lower case, without its punctuation."""
    return "".join(filter(str.isalnum, word.lower()))


def spell(forms: Sequence[str], kin: KeyedRows | None = None) -> Spelling:
    """The attributes of each word, by name."""
    return dict(zip(NAMES, attribute_table(forms, kin), strict=False))


def attribute_table(forms: Sequence[str], kin: KeyedRows | None, loops: Loops = None) -> np.ndarray:
    """(attributes, T) in the order of NAMES. The relatives come only with `kin`, the words' ambiguity classes."""
    keys = cut_words(loops, *_spellings(forms), _CUTS)
    if kin is None:
        return keys[: len(_ATTRIBUTES)]
    _replace_kin(loops, keys, kin)
    return keys


@with_twin(lambda loops, keys, kin: loops.replace_kin(keys, len(_ATTRIBUTES), kin.keys.tables, kin.values))
def _replace_kin(keys: np.ndarray, kin: KeyedRows) -> None:
    """Replace the key of each relative by its ambiguity class."""
    words, relatives = keys[0], keys[len(_ATTRIBUTES) :]
    is_another_word = relatives != words  # a word is no kin to itself: that would show a training token its tag
    relatives[:] = kin.of(mix(relatives)) * is_another_word


def _spellings(forms: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The characters of all four spellings of the words, end to end, and their lengths (4, T)."""
    cases = [*forms, *map(str.lower, forms), *map(str.capitalize, forms)]
    lengths = np.fromiter(map(len, cases + cases[: len(forms)]), np.int64, 4 * len(forms))
    return codes_of("".join(cases) + shapes_of("".join(forms))), lengths.reshape(4, len(forms))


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


def outlines(forms: Sequence[str]) -> np.ndarray:
    """(2, T) each word in lower case without its punctuation, and the script of its first character."""
    scripts = [shape_of(form[0]) if form else "" for form in forms]
    return np.stack([word_keys(list(map(bare, forms))), word_keys(scripts)])


def ambiguity_classes(counts: WordCounts) -> tuple[np.ndarray, np.ndarray]:
    """The key of each tagged word, and its class: its usual tag, and its second if that is common."""
    words = np.setdiff1d(np.flatnonzero(counts.times_tagged), [OOV])
    by_tag = counts.by_tag[words]  # a copy
    usual = by_tag.argmax(1)
    usual_count = by_tag.max(1)
    by_tag[np.arange(len(words)), usual] = 0
    second = np.where(by_tag.max(1) >= _SECOND_TAG * usual_count, to_bordered(by_tag.argmax(1)), 0)

    forms = list(counts.words)
    return word_keys([forms[word] for word in words]), to_bordered(usual) * _TAG_RANGE + second


def tags_of_class(ambiguity_class: int, tags: Sequence[str]) -> list[str]:
    return [tags[bordered - 1] for bordered in divmod(ambiguity_class, _TAG_RANGE) if bordered]


def attribute_of(spelling: Spelling, template: str) -> np.ndarray:
    """(T,) each word's key for a template such as `suffix2` or `suffix2 & shape`."""
    parts = [spelling[name] for name in template.split(" & ")]
    return parts[0] if len(parts) == 1 else mix(*parts)


def conjoin(spelling: Spelling, templates: Sequence[str]) -> np.ndarray:
    """(T, len(templates)) each word's feature for each template, as a key."""
    names = salts(*templates)
    return mix(np.stack([attribute_of(spelling, template) for template in templates], 1), names.T)


AFFIXES = (*(f"suffix{n}" for n in range(1, 6)), *(f"prefix{n}" for n in range(1, 5)))
SHAPES = ("shape", "pattern", "length", "suffix1 & initial", "suffix2 & initial", "suffix3 & initial")
KIN = ("kin lower & shape", "kin title", "kin head", *(f"kin stem{n} & suffix{n}" for n in range(1, 4)))
OF_AN_UNKNOWN_WORD = (*AFFIXES, *SHAPES, *KIN)

"""The attributes of a word type by itself: its affixes, its shape, its rarity, and the tags of related words.

Most attributes are a *cut*, such as a suffix, of one of the word's four *spellings*: as written, in lower case,
capitalised, and as a shape. The word's *kin* are related words, such as its stem. Each lends it an ambiguity class,
which is the one or two tags that the relative usually has.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from chaintag.compiled import Kernels, with_kernel
from chaintag.compiled.constants import Cut
from chaintag.corpora.characters import TranslationTable
from chaintag.corpora.counts import OOV, WordCounts
from chaintag.corpora.tags import to_bordered
from chaintag.features.hashing import KeyedRows, Strings, code_points, mix, salts, word_keys
from chaintag.features.tokenizer import shape_of

Spelling = dict[str, np.ndarray]  # attribute name -> (T,) keys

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
ATTRIBUTE_NAMES = (*_ATTRIBUTES, *_RELATIVES)
RARITIES = ("rarity", "lower rarity")
OUTLINES = ("bare", "script")

# Groups of templates, in which & joins attributes
AFFIXES = (*(f"suffix{n}" for n in range(1, 6)), *(f"prefix{n}" for n in range(1, 5)))
SHAPES = ("shape", "pattern", "length", "suffix1 & initial", "suffix2 & initial", "suffix3 & initial")
KIN = ("kin lower & shape", "kin title", "kin head", *(f"kin stem{n} & suffix{n}" for n in range(1, 4)))
UNKNOWN_WORD_TEMPLATES = (*AFFIXES, *SHAPES, *KIN)

_CUTS = np.array([*_ATTRIBUTES.values(), *_RELATIVES.values()], np.int64)  # (cuts, 3)

_TAG_RANGE = 4096  # an ambiguity class is its usual tag times this, plus its second tag
_SECOND_TAG = 0.2  # the least count of a second tag, as a share of the usual tag's
_FREQUENCY_BANDS = (1, 2, 4, 10, 50)
TIMES_SEEN = ("0", "1", "2-3", "4-9", "10-49", "50+")  # each rarity, in words
_SHAPE_OF_CATEGORY = {"Lu": "X", "Lt": "X", "Ll": "x", "Lm": "x", "Lo": "o", "Mn": "x", "Mc": "x", "Nd": "d"}
_TO_SHAPES = TranslationTable(lambda character: _SHAPE_OF_CATEGORY.get(unicodedata.category(character), character))


def word_attributes(forms: Sequence[str], kin: KeyedRows | None = None) -> Spelling:
    """The attributes of each word, by name."""
    return dict(zip(ATTRIBUTE_NAMES, attribute_table(forms, kin), strict=False))


def template_keys(spelling: Spelling, templates: Sequence[str]) -> np.ndarray:
    """(T, len(templates)) each word's feature for each template, as a key."""
    names = salts(*templates)
    return mix(np.stack([attribute_of(spelling, template) for template in templates], 1), names.T)


def attribute_of(spelling: Spelling, template: str) -> np.ndarray:
    """(T,) each word's key for a template such as `suffix2` or `suffix2 & shape`."""
    parts = [spelling[name] for name in template.split(" & ")]
    return parts[0] if len(parts) == 1 else mix(*parts)


def attribute_table(forms: Sequence[str], kin: KeyedRows | None, kernels: Kernels = None) -> np.ndarray:
    """(A, T) the attributes in the order of NAMES. Without the ambiguity classes `kin`, relatives are left out."""
    keys = cut_words(kernels, *_spellings(forms), _CUTS)
    if kin is None:
        return keys[: len(_ATTRIBUTES)]
    _replace_kin(kernels, keys, kin)
    return keys


def _spellings(forms: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The characters of all four spellings of the words, end to end, and their lengths (4, T)."""
    cases = [*forms, *map(str.lower, forms), *map(str.capitalize, forms)]
    lengths = np.fromiter(map(len, cases + cases[: len(forms)]), np.int64, 4 * len(forms))
    return code_points("".join(cases) + shapes_of("".join(forms))), lengths.reshape(4, len(forms))


@with_kernel(lambda kernels, keys, kin: kernels.replace_kin(keys, len(_ATTRIBUTES), kin.keys.tables, kin.values))
def _replace_kin(keys: np.ndarray, kin: KeyedRows) -> None:
    """Replace the key of each relative by its ambiguity class."""
    words, relatives = keys[0], keys[len(_ATTRIBUTES) :]
    is_another_word = relatives != words  # a word is no kin to itself: that would show a training token its tag
    relatives[:] = kin.of(mix(relatives)) * is_another_word


def hide_own_spelling(attributes: np.ndarray, forms: Sequence[str], counts: WordCounts) -> None:
    """Keep a training token that is read in upper case from being its own kin, in the `attributes` (A, T).

    A relative that was seen only once may be that very token, as it was written.
    """
    (recased,) = _are_recased(forms, counts).nonzero()
    for name, spell in (("kin lower", str.lower), ("kin title", str.capitalize)):
        relatives = counts.word_ids([spell(forms[word]) for word in recased.tolist()])
        attributes[ATTRIBUTE_NAMES.index(name), recased[counts.times_seen[relatives] <= 1]] = 0


def _are_recased(forms: Sequence[str], counts: WordCounts) -> np.ndarray:
    """(T,) whether each word of the training data is in upper case, and was never written so."""
    return (counts.word_ids(forms) == OOV) & np.array([form != form.lower() for form in forms], bool)


def shapes_of(characters: str) -> str:
    """The shape of each character: `McCoy-2` becomes `XxXxx-d`."""
    return characters.translate(_TO_SHAPES)


def rarities(forms: Sequence[str], counts: WordCounts, are_counted: bool) -> np.ndarray:
    """(2, T) how often training saw each word, as written and in lower case. A new name is rare both ways.

    If the tokens `are_counted`, each leaves itself out, since a new token will not be in the counts either.
    """
    words = counts.word_ids(forms)
    in_lower_case = counts.word_ids(list(map(str.lower, forms)))
    ids = np.stack([words, in_lower_case])
    tokens = np.where(ids == OOV, 0, counts.times_seen[ids])  # (2, T)
    if are_counted:
        tokens -= (ids == words) | _are_recased(forms, counts)
    return np.digitize(tokens, _FREQUENCY_BANDS).astype(np.uint64)


def outlines(forms: Sequence[str]) -> np.ndarray:
    """(2, T) each word in lower case without its punctuation, and the script of its first character."""
    scripts = [shape_of(form[0]) if form else "" for form in forms]
    return np.stack([word_keys(list(map(bare, forms))), word_keys(scripts)])


def bare(word: str) -> str:
    """The word in lower case, without its punctuation."""
    return "".join(filter(str.isalnum, word.lower()))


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
    """The one or two tags that an ambiguity class stands for, or none for class 0."""
    return [tags[bordered - 1] for bordered in divmod(ambiguity_class, _TAG_RANGE) if bordered]


# The keys of parts of words, for many words at once


_ALL = 2**40  # more characters than any word has


@with_kernel(lambda kernels, codes, lengths, cuts: kernels.cut_words(codes, lengths, cuts))
def cut_words(codes: np.ndarray, lengths: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """(A, T) the key of each of A `cuts` of each of T words. A cut is (spelling, Cut, n).

    The words' spellings lie end to end in `codes`, with `lengths` (spellings, T).
    """
    strings = Strings(codes, lengths.ravel())
    spelling, from_end, dropped, from_start, others = _as_slices(cuts.tobytes())
    start = strings.start.reshape(lengths.shape).take(spelling, 0)  # (A, T)
    stop = strings.stop.reshape(lengths.shape).take(spelling, 0)

    # Most cuts are a slice of the spelling.
    first = np.maximum(start, stop - from_end)
    last = np.maximum(start, np.minimum(stop - dropped, start + from_start))
    keys = strings.between(first, last)

    for row, cut, n in others:
        if cut == Cut.LENGTH:
            keys[row] = np.minimum(lengths[spelling[row]], n)
        elif cut == Cut.AFTER_LAST:
            keys[row] = _after_last(n, strings, start[row], stop[row])
        elif lengths.size:
            keys[row] = Strings(codes[start[row, 0] : stop[row, -1]], lengths[spelling[row]]).collapsed().whole()
    return keys


class _Slices(NamedTuple):
    """What each of A cuts keeps of a spelling."""

    spelling: np.ndarray  # (A,)
    from_end: np.ndarray  # (A, 1) at most so many of its last characters
    dropped: np.ndarray  # (A, 1) but not so many of the very last
    from_start: np.ndarray  # (A, 1) at most so many of its first characters
    others: list[list[int]]  # the row, Cut and n of each that is not a slice


@cache
def _as_slices(cuts: bytes) -> _Slices:
    """Work out the slices of some cuts, which come as bytes so that they can be cached."""
    spelling, cut, n = np.frombuffer(cuts, np.int64).reshape(-1, 3).T
    is_slice = np.isin(cut, [Cut.PREFIX, Cut.SUFFIX, Cut.STEM])
    return _Slices(
        spelling.copy(),
        from_end=np.where(cut == Cut.SUFFIX, n, _ALL)[:, None],
        dropped=np.where(cut == Cut.STEM, n, 0)[:, None],
        from_start=np.where(cut == Cut.PREFIX, n, _ALL)[:, None],
        others=np.column_stack([np.arange(len(cut)), cut, n])[~is_slice].tolist(),
    )


def _after_last(mark: int, strings: Strings, start: np.ndarray, stop: np.ndarray) -> np.ndarray | int:
    """The key of what follows the last `mark` in each string, or 0 if it has none."""
    (marks,) = (strings.codes == mark).nonzero()
    if not len(marks):
        return 0
    last = marks.take(marks.searchsorted(stop) - 1)  # may be in another string
    return strings.between(np.where((start <= last) & (last < stop), last + 1, stop), stop)

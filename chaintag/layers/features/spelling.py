"""Features of a word type by itself: its affixes, its shape, and the tags of the words it resembles."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

import numpy as np
import torch

from chaintag.corpora.word_counts import OOV, WordCounts
from chaintag.layers.features.keys import Strings, mix, salts
from chaintag.layers.features.tables import Table
from chaintag.trellis import to_bordered

Spelling = dict[str, np.ndarray]  # feature name -> (T,) keys

_TAG_RANGE = 4096
_FREQUENCY_BANDS = (1, 2, 4, 10, 50)
_SHAPES = {"Lu": "X", "Lt": "X", "Ll": "x", "Lm": "x", "Lo": "o", "Mn": "x", "Mc": "x", "Nd": "d"}


def _shape(code: int) -> int:
    return ord(_SHAPES.get(unicodedata.category(chr(code)), chr(code)))


_LATIN_SHAPES = np.array(list(map(_shape, range(256))), np.uint32)


def _shapes(words: Strings) -> Strings:
    """`McCoy-2` becomes `XxXxx-d`."""
    shapes = _LATIN_SHAPES.take(words.codes, mode="clip")
    beyond_latin = words.codes > 255
    if beyond_latin.any():
        distinct, which = np.unique(words.codes[beyond_latin], return_inverse=True)
        shapes[beyond_latin] = np.array(list(map(_shape, distinct.tolist())))[which]
    return Strings(shapes, words.lengths)


def spell(forms: Sequence[str], kin: AmbiguityClasses | None = None) -> Spelling:
    """The features of each word. Affixes are in lower case; the shape keeps what that loses."""
    words = Strings.of(forms)
    lower = Strings.of(list(map(str.lower, forms)))
    shapes = _shapes(words)
    spelling = {
        "word": words.whole(),
        "lower": lower.whole(),
        "shape": shapes.collapsed().whole(),
        "initial": shapes.prefix(1),
        "pattern": shapes.suffix(5),
        "length": words.lengths.clip(max=12).astype(np.uint64),
        **{f"suffix{n}": lower.suffix(n) for n in range(1, 6)},
        **{f"prefix{n}": lower.prefix(n) for n in range(1, 5)},
    }
    if kin is not None:
        relatives = {
            "kin lower": spelling["lower"],
            "kin title": Strings.of(list(map(str.capitalize, forms))).whole(),
            "kin head": lower.after_last("-"),
            **{f"kin stem{n}": lower.stem(n) for n in range(1, 4)},
        }
        keys = np.stack(list(relatives.values()))  # (relatives, T)
        classes = kin.classes(keys)
        classes[keys == spelling["word"]] = 0  # a word is no kin to itself: that would show a training token its tag
        spelling |= zip(relatives, classes, strict=True)
    return spelling


def rarities(forms: Sequence[str], counts: WordCounts, are_counted: bool) -> Spelling:
    """How often training met each word, as written and in lower case. A new name is rare both ways.

    If the tokens `are_counted`, each leaves itself out, since a new token will not be in the counts either.
    """
    words = counts.word_ids(forms)
    in_lower_case = counts.word_ids(list(map(str.lower, forms)))

    def rarity(ids: np.ndarray) -> np.ndarray:
        tokens = np.where(ids == OOV, 0, counts.times_seen[ids])
        other_tokens = tokens - (ids == words) if are_counted else tokens
        return np.digitize(other_tokens, _FREQUENCY_BANDS).astype(np.uint64)

    return {"rarity": rarity(words), "lower rarity": rarity(in_lower_case)}


class AmbiguityClasses(Table):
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

    def classes(self, words: np.ndarray) -> np.ndarray:
        """From the keys of whole words; 0 for an unknown one."""
        return self.values.cpu().numpy()[self.rows(mix(words))].astype(np.uint64)


def attribute_of(spelling: Spelling, template: str) -> np.ndarray:
    """(T,) for a template such as `suffix2` or `suffix2 & shape`."""
    parts = [spelling[name] for name in template.split(" & ")]
    return parts[0] if len(parts) == 1 else mix(*parts)


def conjoin(spelling: Spelling, templates: Sequence[str], salt: str = "") -> np.ndarray:
    """(T, len(templates)) keys."""
    names = salts(*(salt + template for template in templates))
    return mix(np.stack([attribute_of(spelling, template) for template in templates], 1), names.T)


AFFIXES = (*(f"suffix{n}" for n in range(1, 6)), *(f"prefix{n}" for n in range(1, 5)))
SHAPES = ("shape", "pattern", "length", "suffix1 & initial", "suffix2 & initial", "suffix3 & initial")
KIN = ("kin lower & shape", "kin title", "kin head", *(f"kin stem{n} & suffix{n}" for n in range(1, 4)))

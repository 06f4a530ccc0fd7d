"""Features of a word type by itself: its affixes, its shape, and the tags of the words it resembles."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

import numpy as np
import torch

from ..census import Census
from .keys import Strings, mix, salts
from .tables import Table

Spelling = dict[str, np.ndarray]  # feature name -> (T,) keys

_SHAPES = {"Lu": "X", "Lt": "X", "Ll": "x", "Lm": "x", "Lo": "o", "Mn": "x", "Mc": "x", "Nd": "d"}


def _shape(code: int) -> int:
    return ord(_SHAPES.get(unicodedata.category(chr(code)), chr(code)))


_LATIN_SHAPES = np.array(list(map(_shape, range(256))), np.uint32)


def _shapes(words: Strings) -> Strings:
    """`McCoy-2` becomes `XxXxx-d`."""
    shapes, wide = _LATIN_SHAPES.take(words.codes, mode="clip"), words.codes > 255
    if wide.any():
        distinct, which = np.unique(words.codes[wide], return_inverse=True)
        shapes[wide] = np.array(list(map(_shape, distinct.tolist())))[which]
    return Strings(shapes, words.lengths)


def spell(forms: Sequence[str], kin: Kin | None = None) -> Spelling:
    """The features of each word. Affixes are in lower case; the shape keeps what that loses."""
    words, lower = Strings.of(forms), Strings.of(list(map(str.lower, forms)))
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
        others = {"lower": spelling["lower"], "title": Strings.of(list(map(str.capitalize, forms))).whole()}
        others |= {"head": lower.after_last("-"), **{f"stem{n}": lower.stem(n) for n in range(1, 4)}}
        keys = np.stack(list(others.values()))
        # A word is no kin to itself: that would show a training token its own tag.
        classes = kin.classes(keys) * (keys != spelling["word"])
        spelling |= {f"kin {name}": row for name, row in zip(others, classes, strict=True)}
    return spelling


class Kin(Table):
    """Each tagged word's class: its usual tag, and its second if that is common."""

    def __init__(self) -> None:
        super().__init__(torch.zeros(1, dtype=torch.int32))

    def learn(self, census: Census) -> None:
        known = np.flatnonzero(census.support[1:]) + 1
        counts, forms, each = census.counts[known], list(census.words), np.arange(len(known))
        first = counts.argmax(1)
        most, counts[each, first] = counts[each, first], 0
        second = np.where(counts.max(1) >= 0.2 * most, counts.argmax(1) + 1, 0)
        keys = mix(Strings.of([forms[i] for i in known]).whole())
        self.replace(keys, torch.from_numpy((first + 1) << 12 | second))

    def classes(self, words: np.ndarray) -> np.ndarray:
        """From the keys of whole words; 0 for an unknown one."""
        return self.values.cpu().numpy()[self.rows(mix(words))].astype(np.uint64)


def conjoin(spelling: Spelling, templates: Sequence[str], salt: str = "") -> np.ndarray:
    """(T, len(templates)) keys, for templates such as `suffix2` and `suffix2 & shape`."""
    values = [
        spelling[name] if name in spelling else mix(*map(spelling.__getitem__, name.split(" & "))) for name in templates
    ]
    return mix(np.stack(values, 1), salts(*(salt + template for template in templates)).T)


AFFIXES = (*(f"suffix{n}" for n in range(1, 6)), *(f"prefix{n}" for n in range(1, 5)))
SHAPES = ("shape", "pattern", "length", "suffix1 & initial", "suffix2 & initial", "suffix3 & initial")
KIN = ("kin lower & shape", "kin title", "kin head", *(f"kin stem{n} & suffix{n}" for n in range(1, 4)))

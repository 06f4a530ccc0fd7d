"""Features in plain words, such as `suffix3=ing`. A model holds only their keys, so the names are made again."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from chaintag.corpora.text import Text
from chaintag.features import spelling
from chaintag.features.characters import shape_of
from chaintag.features.clues import ClueFeatures
from chaintag.features.notes import MENTIONS
from chaintag.features.places import OUTSIDE, Place, Surroundings, tokens_at
from chaintag.features.plan import Plan
from chaintag.features.templates import CLUE, OF_A_COLUMN, OF_A_NAME, Window

NOTHING = "(none)"

_LABELS = {
    "word": "exact",
    "lower": "word",
    "rarity": "times seen",
    "lower rarity": "times seen in lower case",
    "kin lower": "tag in lower case",
    "kin title": "tag when capitalised",
    "kin head": "tag after the hyphen",
    **{f"kin stem{n}": f"tag without suffix{n}" for n in range(1, 4)},
}
_ROLES_IN_A_NAME = ("outside", "whole", "first", "inside", "last")  # as gazetteer.py numbers them


class TemplateNames:
    """The names of a plan's features in one text, given the `attributes` (A, T) of the words `around` its tokens."""

    def __init__(self, plan: Plan, around: Surroundings, attributes: np.ndarray, tags: Sequence[str]) -> None:
        self._plan, self._around = plan, around
        self._values = {
            name: [_value(name, word, key, tags) for word, key in zip(around.words, keys.tolist(), strict=True)]
            for name, keys in zip(plan.attribute_names, attributes, strict=False)
        }

    def of_singles(self) -> Iterator[list[str]]:
        """For each single feature, in the plan's order, its name at each token."""
        for place, values in self._plan.templates.singles.items():
            yield from (self._at(place, value) for value in values)

    def of_joint(self) -> Iterator[list[str]]:
        """The same for each joint feature."""
        for template in self._plan.templates.joint:
            yield _joined([self._at(place, value) for place, value in template])

    def of_vector(self, offset: int) -> list[str]:
        return [f"vector of {name}" for name in self._at(offset, "lower")]

    def _at(self, place: Place, value: str) -> list[str]:
        parts = [[f"{_label(name, place)}={each}" for each in self._values[name]] for name in value.split(" & ")]
        by_type = _joined(parts)
        return [by_type[word] for word in self._around.types[:, self._plan.places.index(place)].tolist()]


def of_columns(clues: ClueFeatures, text: Text) -> Iterator[list[str]]:
    """For each feature of the user's columns, its name at each token."""
    for name in clues.columns:
        values, cells = text.columns[name]
        label = f"column {name}" if name.isdecimal() else name
        its_clues = [values[cell] for cell in cells.tolist()]
        yield from (_of_window(window, label, its_clues, text) for window in OF_A_COLUMN)


def of_gazetteers(clues: ClueFeatures, roles: np.ndarray, text: Text) -> Iterator[list[str]]:
    """The same for the gazetteers, given each token's `roles` in their names."""
    labels = [f"{gazetteer.label}{case}" for gazetteer in clues.gazetteers for case in ("", " in any case")]
    for label, its_roles in zip(labels, roles.tolist(), strict=True):
        its_clues = [_ROLES_IN_A_NAME[role] for role in its_roles]
        yield from (_of_window(window, label, its_clues, text) for window in OF_A_NAME)


def _of_window(window: Window, label: str, clues: list[str], text: Text) -> list[str]:
    parts = []
    for offset, source in window:
        values = clues if source == CLUE else [_value(source, text.forms[word]) for word in text.words.tolist()]
        values = [*values, NOTHING]  # for outside the sentence
        its_label = _label(label if source == CLUE else source, offset, is_the_users=source == CLUE)
        parts.append([f"{its_label}={values[token]}" for token in tokens_at(text, (offset,))[:, 0].tolist()])
    return _joined(parts)


def _joined(parts: Sequence[list[str]]) -> list[str]:
    return [" & ".join(each) for each in zip(*parts, strict=True)]


def _label(attribute: str, place: Place, is_the_users: bool = False) -> str:
    """What comes before the `=`: `word[-1]`, `word[run end+1]`, or a note's name."""
    if isinstance(place, str):
        return f"earlier mention's {place.replace('_', ' ')}" if place in MENTIONS else place
    anchor, offset = ("", place) if isinstance(place, int) else place
    where = f"{anchor}{offset:+}" if offset else anchor
    label = attribute if is_the_users else _LABELS.get(attribute, attribute)
    return f"{label}[{where}]" if where else label


def _value(attribute: str, word: str, key: int = 0, tags: Sequence[str] = ()) -> str:
    """One attribute of a word. Those that come from training are read from their `key`."""
    if word == OUTSIDE:
        return NOTHING
    if attribute.startswith("kin "):
        return " or ".join(spelling.tags_of_class(key, tags)) or NOTHING
    if attribute in spelling.RARITIES:
        return spelling.TIMES_SEEN[key]
    if affix := re.fullmatch(r"(prefix|suffix)(\d)", attribute):
        return word.lower()[: int(affix[2])] if affix[1] == "prefix" else word.lower()[-int(affix[2]) :]
    shapes = spelling.shapes_of(word)
    of_its_spelling = {
        "word": word,
        "lower": word.lower(),
        "shape": re.sub(r"(.)\1+", r"\1", shapes),
        "initial": shapes[:1],
        "pattern": shapes[-5:],
        "bare": spelling.bare(word),
        "script": shape_of(word[0]),
    }
    return of_its_spelling.get(attribute, str(key))  # a length or a class is its own key

"""Running text as arrays of characters, with the keys of its words and of any other stretch."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from chaintag.corpora.cutting.scripts import UNSPACED, is_mark, token_pattern
from chaintag.corpora.packed_order import offsets_of
from chaintag.features.keys import Strings, codes_of

_PADDING = "\0"  # no text holds it
_EDGE = "\1"  # stands between paragraphs, as a word of its own
_EDGES = f" {_EDGE}" * 5 + " "  # as far as any feature looks
_SPACE, _MARK = " ", "\2"  # the shapes of a space, and of a combining mark
_LETTERS, _UNSPACED_LETTERS = "xXo", "CHKU"
_SHAPES = {"Lu": "X", "Lt": "X", "Ll": "x", "Lm": "x", "Lo": "o", "Nd": "d", "No": "d", "So": "*"}
_OPTIONAL_ENDING = re.compile(r"\((?<=[^\W\d]\()([A-Za-z]{1,3})\)")  # its brackets are no aside: word(s)
_PLAINER = {"’": "'", "‘": "'", "“": '"', "”": '"'}


class _Table(dict[int, str]):
    """A table for `str.translate` that is filled as characters are met."""

    def __init__(self, translate: Callable[[str], str]) -> None:
        self._translate = translate

    def __missing__(self, code: int) -> str:
        self[code] = self._translate(chr(code))
        return self[code]


def shape_of(character: str) -> str:
    """A character's class: `X`, `x` or `o` by case, `d` for a digit, `C`, `H`, `K` or `U` by script, or itself."""
    if character.isspace() or character == "\ufeff":
        return _SPACE
    if is_mark(character):
        return _MARK
    category = unicodedata.category(character)
    if category[0] == "L" and UNSPACED.match(character):
        return {"CJK": "C", "HIR": "H", "KAT": "K", "HAL": "K"}.get(unicodedata.name(character, "")[:3], "U")
    return _SHAPES.get(category) or _PLAINER.get(character, character)


_TO_SHAPES = _Table(shape_of)
_TO_LOWER = _Table(lambda character: _PLAINER.get(character, character.lower()[0]))


def plain_form(token: str) -> str:
    """The token as `Characters` has it: in NFC and lower case, with plain quotation marks and no spaces."""
    return "".join(unicodedata.normalize("NFC", token).translate(_TO_LOWER).split())


class Stretches:
    """A parting of M characters into stretches, given which characters open one."""

    def __init__(self, opens: np.ndarray) -> None:
        self.opens = opens  # (M,)
        self.number = opens.cumsum() - 1  # (M,) the stretch that holds each character
        self.bounds = np.append(np.flatnonzero(opens), len(opens))  # each one's first character, and M

    def edges_around(self, places: np.ndarray, reach: int) -> dict[int, np.ndarray]:
        """The nth edge before and after each of these places, by n. Edge 0 is the place itself."""
        before, here = self.number.take(places - 1), self.number.take(places)
        edges = {-n: self.bounds.take(before + 1 - n) for n in range(1, reach + 1)}
        return edges | {0: places} | {n: self.bounds.take(here + n) for n in range(1, reach + 1)}


class Characters:
    """The M characters of some paragraphs that are not spaces, with edges before, between and after the paragraphs.

    A *run* is letters, or digits, or any one other character. A *chunk* is all that lies between two spaces.
    """

    def __init__(self, paragraphs: Sequence[str]) -> None:
        text = _EDGES + "".join([_composed(paragraph) + _EDGES for paragraph in paragraphs])
        text = _OPTIONAL_ENDING.sub(r"⟮\1⟯", text)  # so that they learn their own weights
        sizes = np.array([len(paragraph) + len(_EDGES) for paragraph in paragraphs], np.int64)
        self.paragraph_starts = len(_EDGES) + offsets_of(sizes)[:-1]  # in that text

        shapes = codes_of(text.translate(_TO_SHAPES))
        unpadded = np.flatnonzero(shapes != ord(_PADDING))
        is_space = shapes.take(unpadded) == ord(_SPACE)
        kept = np.flatnonzero(~is_space)
        self.starts, self.ends = unpadded.take(kept), unpadded.take(kept + 1)  # (M,) in that text
        self.shapes = shapes.take(self.starts)  # (M,)
        self.codes = codes_of(text.translate(_TO_LOWER)).take(self.starts)  # (M,)
        self.is_edge = self.codes == ord(_EDGE)
        self.is_mark = self.shapes == ord(_MARK)
        self.is_unspaced = _is_among(self.shapes, _UNSPACED_LETTERS)
        is_letter, is_digit = _is_among(self.shapes, _LETTERS), self.shapes == ord("d")
        self.kinds = np.where(is_letter | self.is_unspaced, ord("x"), self.shapes)  # (M,) all letters are alike

        follows_space = is_space.take(kept - 1)
        goes_on = self.is_mark | (is_letter & np.roll(is_letter | self.is_mark, 1)) | (is_digit & np.roll(is_digit, 1))
        self.chunks = Stretches(follows_space)
        self.runs = Stretches(follows_space | ~goes_on)

        is_new_shape = follows_space | ((self.shapes != np.roll(self.shapes, 1)) & ~self.is_mark)
        self._place_in_collapsed = is_new_shape.cumsum() - 1
        self._collapsed = Strings(self.shapes[is_new_shape], np.array([is_new_shape.sum()]))
        self._lower = Strings(self.codes, np.array([len(kept)]))

    def word(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The key of the characters from each `start` to its `stop`, in lower case."""
        return self._lower.between(start, stop)

    def shape(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The key of their shape, such as `Xx.` for `Mrs.`."""
        first, last = self._place_in_collapsed.take(start), self._place_in_collapsed.take(stop - 1)
        return self._collapsed.between(first, last + 1)


def _is_among(shapes: np.ndarray, letters: str) -> np.ndarray:
    return np.logical_or.reduce([shapes == ord(letter) for letter in letters])


def _composed(text: str) -> str:
    """The text in NFC, padded so that each character stays where it was."""
    text = text.replace(_EDGE, "\ufffd").replace(_PADDING, "\ufffd")
    if unicodedata.is_normalized("NFC", text):
        return text

    def padded(cluster: re.Match[str]) -> str:
        composed = unicodedata.normalize("NFC", cluster[0])
        return composed.ljust(len(cluster[0]), _PADDING) if len(composed) <= len(cluster[0]) else cluster[0]

    return token_pattern("characters").sub(padded, text)

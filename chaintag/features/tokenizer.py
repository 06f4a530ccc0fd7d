"""The features by which a tokeniser tags a character, to say what starts there: a Sentence, a Token or a Word.

    D u   p a i n .   I t ' s
    S     T       T   S   W

Most characters are letters in the middle of a word. Only a *candidate* is tagged: one that opens a run of letters or
digits, or any other character, or a letter at which training often cut such a word.

`Characters` holds running text as arrays, with the key of any stretch of it. `candidates` picks P of its M characters,
and `boundary_keys` gives their features.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import chain
from typing import NamedTuple

import numpy as np

from chaintag.compiled import Kernels
from chaintag.corpora.characters import UNSPACED, TranslationTable, is_mark, one_character
from chaintag.corpora.text import offsets_of
from chaintag.features.hashing import KeyedRows, Strings, code_points, mix, salts

_LONGEST_MATCH = 5  # characters of a known token, in a script without spaces
_LENGTHS = (1, 2, 3, 4, 6)  # the bands of a run's length

# A template joins some attributes. Their numbers count characters or runs from the candidate, which is 0.
_OF_CHARACTERS = (
    *("gap", "gap c-1", "gap c0", "gap c-1 c0", "c-2", "c1", "c-2 c-1", "c0 c1", "c-3 c-2", "c1 c2"),
    *("c-2 c-1 c0", "c-1 c0 c1", "c-1 c1", "c-2 c0"),
    *("gap s-1", "gap s0", "gap s-2 s-1", "gap s-1 s0", "gap s0 s1", "gap s-2 s-1 s0 s1"),
)
_OF_RUNS = (
    *("gap run-1", "gap run0", "gap run-1 run0", "gaps run-2 run-1", "gaps run0 run1"),
    *("gap run-1 shape0", "gap shape-1 run0", "gaps run-2 run-1 shape0", "gaps shape-2 shape-1 run0"),
    *("gaps shape-1 shape0 run1", "gaps run-2 shape-1 shape0", "gaps length-2 shape-2 shape-1 shape0"),
    *("gaps shape-3 shape-2 shape-1 shape0", "gaps shape-2 shape-1 shape0 shape1", "gaps shape-1 shape0 shape1 shape2"),
    *("gaps kind-1 kind0", "gaps kind-2 kind-1 kind0", "gaps kind-1 kind0 kind1"),
    *("gaps kind-3 kind-2 kind-1 kind0", "gaps kind-2 kind-1 kind0 kind1", "gaps kind-1 kind0 kind1 kind2"),
    *("gap suffix-2 s-1 s0", "gap suffix-1 s0", "gap tail-2 s-1", "gap tail-1 s0"),
)
_OF_CHUNKS = (  # `left` and `right` reach from the candidate to a space, and `before` and `after` to the next space
    *("gap left_shape right_shape", "gap left_shape s0", "gap s-1 right_shape"),
    *("gap before_shape left_shape right_shape", "gap left_shape right_shape after_shape"),
    *("gap left_prefix c0", "gap before c0", "gap s-1 s0 after", "gap right after"),
)
_OF_KNOWN_TOKENS = (  # a run's class, and the longest tokens that end here, start here, or lie across
    *("gaps shape-1 s0 class-2", "gap s-1 s0 class-1", "gap s-1 s0 class0", "gaps s-1 s0 class1", "gap class-1 class0"),
    *("s-1 s0 ending starting", "s-1 s0 across", "ending starting across", "c0 starting", "c-1 ending"),
)
_TEMPLATES = (*_OF_CHARACTERS, *_OF_RUNS, *_OF_CHUNKS, *_OF_KNOWN_TOKENS)

_Attributes = Iterator[tuple[str, np.ndarray]]  # each with its name, and a value for each candidate


class Starts(IntEnum):
    """What a character starts."""

    NOTHING = 0
    WORD = 1  # within a token, as 's does in It's
    TOKEN = 2
    CONTRACTION = 3  # a token that stands for other words, as du does for de le
    SENTENCE = 4
    SENTENCE_AND_CONTRACTION = 5


class TokenStats(NamedTuple):
    """What training saw of tokens and of the cuts within runs, by the hash of each string."""

    tokens: KeyedRows  # a class for each token, by how common it is and where in sentences it occurs
    inner_cuts: KeyedRows  # 1 for the part of a run before or after a place where it is often cut


def candidates(
    characters: Characters, stats: TokenStats, kernels: Kernels, among: np.ndarray | bool = True
) -> np.ndarray:
    """(P,) the characters that are to be tagged, of those that the mask `among` (M,) allows."""
    is_candidate = characters.runs.opens & ~characters.is_edge & among
    if not stats.inner_cuts.is_empty:
        inner = inner_places(characters, among)
        is_candidate[inner] = stats.inner_cuts.of(sides_of(characters, inner), kernels).any(0)
    return np.flatnonzero(is_candidate)


def inner_places(characters: Characters, among: np.ndarray | bool = True) -> np.ndarray:
    """The characters within a run before which it could be cut, of those that the mask `among` (M,) allows."""
    return np.flatnonzero(~characters.runs.opens & ~characters.is_mark & among)


def sides_of(characters: Characters, places: np.ndarray) -> np.ndarray:
    """(2, P) the keys of the parts of a run before and after each of these places in it."""
    runs = characters.runs
    number = runs.number.take(places)
    parts = characters.word(runs.bounds.take(number), places), characters.word(places, runs.bounds.take(number + 1))
    return mix(np.stack(parts), salts("before a cut", "after a cut"))


def boundary_keys(characters: Characters, places: np.ndarray, stats: TokenStats, kernels: Kernels) -> np.ndarray:
    """(templates, P) the key of each feature of the candidates at these `places`."""
    found = chain(
        _of_characters(characters, places),
        _of_runs(characters, places, stats.tokens, kernels),
        _of_chunks(characters, places),
        _longest_known_tokens(characters, places, stats.tokens, kernels),
    )
    attributes = {name: values.astype(np.uint64, copy=False) for name, values in found}
    return np.stack([mix(salts(each)[0], *(attributes[name] for name in each.split())) for each in _TEMPLATES])


def _of_characters(characters: Characters, places: np.ndarray) -> _Attributes:
    """The attributes of the single characters around each candidate."""
    yield "gap", characters.chunks.opens.take(places)  # whether a space comes before it
    for offset in range(-3, 3):
        yield f"c{offset}", characters.codes.take(places + offset)
        yield f"s{offset}", characters.shapes.take(places + offset)


def _of_runs(characters: Characters, places: np.ndarray, tokens: KeyedRows, kernels: Kernels) -> _Attributes:
    """The attributes of the runs to each side. A candidate within a run splits it in two."""
    edges = characters.runs.edges_around(places, 3)
    before, here, after = (characters.chunks.opens.take(edges[offset]) for offset in (-1, 0, 1))
    yield "gaps", 4 * after + 2 * here + before
    for offset in range(-3, 3):
        start, stop = edges[offset], edges[offset + 1]
        yield f"shape{offset}", characters.shape(start, stop)
        yield f"kind{offset}", characters.kinds.take(start)
        if -2 <= offset <= 1:
            word = characters.word(start, stop)
            yield f"run{offset}", word
            yield f"class{offset}", tokens.of(mix(word), kernels)
        if -2 <= offset < 0:
            yield f"length{offset}", np.digitize(stop - start, _LENGTHS)
            yield f"suffix{offset}", characters.word(np.maximum(start, stop - 2), stop)
            yield f"tail{offset}", characters.word(np.maximum(start, stop - 4), stop)


def _of_chunks(characters: Characters, places: np.ndarray) -> _Attributes:
    """The attributes of the two chunks to each side. A candidate within a chunk splits it in two."""
    edges = characters.chunks.edges_around(places, 2)
    for offset, name in enumerate(("before", "left", "right", "after"), -2):
        yield name, characters.word(edges[offset], edges[offset + 1])
        yield f"{name}_shape", characters.shape(edges[offset], edges[offset + 1])
    yield "left_prefix", characters.word(edges[-1], np.minimum(edges[-1] + 4, places))


def _longest_known_tokens(
    characters: Characters, places: np.ndarray, tokens: KeyedRows, kernels: Kernels
) -> _Attributes:
    """The lengths of the longest training tokens that end at, start at or span each candidate, in unspaced scripts."""
    ending, starting, across = np.zeros((3, len(characters.codes)), np.uint8)
    unspaced = np.flatnonzero(characters.is_unspaced)
    for length in range(2, _LONGEST_MATCH + 1) if len(unspaced) else ():
        firsts = unspaced[tokens.of(mix(characters.word(unspaced, unspaced + length)), kernels) > 0]
        starting[firsts] = ending[firsts + length] = length
        across[firsts[:, None] + np.arange(1, length)] = length
    yield from {"ending": ending[places], "starting": starting[places], "across": across[places]}.items()


# Running text as arrays of characters


_PADDING = "\0"  # no text holds it
_EDGE = "\1"  # stands between paragraphs, as a word of its own
_EDGES = f" {_EDGE}" * 5 + " "  # as far as any feature looks
_SPACE, _MARK = " ", "\2"  # the shapes of a space, and of a combining mark
_LETTERS, _UNSPACED_LETTERS = "xXo", "CHKU"
_SHAPES = {"Lu": "X", "Lt": "X", "Ll": "x", "Lm": "x", "Lo": "o", "Nd": "d", "No": "d", "So": "*"}
_OPTIONAL_ENDING = re.compile(r"\((?<=[^\W\d]\()([A-Za-z]{1,3})\)")  # its brackets are no aside: word(s)
_PLAINER = {"’": "'", "‘": "'", "“": '"', "”": '"'}


class Characters:
    """The M characters of some paragraphs that are not spaces, with edges before, between and after the paragraphs.

    A *run* is letters, or digits, or any one other character. A *chunk* is all that lies between two spaces.
    """

    def __init__(self, paragraphs: Sequence[str]) -> None:
        text = _EDGES + "".join([_composed(paragraph) + _EDGES for paragraph in paragraphs])
        text = _OPTIONAL_ENDING.sub(r"⟮\1⟯", text)  # so that they learn their own weights
        sizes = np.array([len(paragraph) + len(_EDGES) for paragraph in paragraphs], np.int64)
        self.paragraph_starts = len(_EDGES) + offsets_of(sizes)[:-1]  # in that text

        shapes = code_points(text.translate(_TO_SHAPES))
        unpadded = np.flatnonzero(shapes != ord(_PADDING))
        is_space = shapes.take(unpadded) == ord(_SPACE)
        kept = np.flatnonzero(~is_space)
        self.starts, self.ends = unpadded.take(kept), unpadded.take(kept + 1)  # (M,) in that text
        self.shapes = shapes.take(self.starts)  # (M,)
        self.codes = code_points(text.translate(_TO_LOWER)).take(self.starts)  # (M,)
        self.is_edge = self.codes == ord(_EDGE)
        self.is_mark = self.shapes == ord(_MARK)
        self.is_unspaced = _is_among(self.shapes, _UNSPACED_LETTERS)
        is_letter, is_digit = _is_among(self.shapes, _LETTERS), self.shapes == ord("d")
        self.kinds = np.where(is_letter | self.is_unspaced, ord("x"), self.shapes)  # (M,) all letters are alike

        follows_space = is_space.take(kept - 1)
        goes_on = self.is_mark | (is_letter & np.roll(is_letter | self.is_mark, 1)) | (is_digit & np.roll(is_digit, 1))
        self.chunks = _Partition(follows_space)
        self.runs = _Partition(follows_space | ~goes_on)

        is_new_shape = follows_space | ((self.shapes != np.roll(self.shapes, 1)) & ~self.is_mark)
        self._place_in_collapsed = is_new_shape.cumsum() - 1
        self._collapsed = Strings(self.shapes[is_new_shape], np.array([is_new_shape.sum()]))
        self._lower = Strings(self.codes, np.array([len(kept)]))

    def word(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The key of the characters from each `start` to its `stop`, in lower case."""
        return self._lower.between(start, stop)

    def shape(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """The key of the shape of the characters from each `start` to its `stop`, such as `Xx.` for `Mrs.`."""
        first, last = self._place_in_collapsed.take(start), self._place_in_collapsed.take(stop - 1)
        return self._collapsed.between(first, last + 1)


class _Partition:
    """A partition of M characters into stretches, given which characters open one."""

    def __init__(self, opens: np.ndarray) -> None:
        self.opens = opens  # (M,)
        self.number = opens.cumsum() - 1  # (M,) the stretch that holds each character
        self.bounds = np.append(np.flatnonzero(opens), len(opens))  # each one's first character, and M

    def edges_around(self, places: np.ndarray, reach: int) -> dict[int, np.ndarray]:
        """The nth edge before and after each of these places, by n. Edge 0 is the place itself."""
        before, here = self.number.take(places - 1), self.number.take(places)
        edges = {-n: self.bounds.take(before + 1 - n) for n in range(1, reach + 1)}
        return edges | {0: places} | {n: self.bounds.take(here + n) for n in range(1, reach + 1)}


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

    return re.sub(one_character(), padded, text)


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


def plain_form(token: str) -> str:
    """The token as `Characters` has it: in NFC and lower case, with plain quotation marks and no spaces."""
    return "".join(unicodedata.normalize("NFC", token).translate(_TO_LOWER).split())


_TO_SHAPES = TranslationTable(shape_of)
_TO_LOWER = TranslationTable(lambda character: _PLAINER.get(character, character.lower()[0]))

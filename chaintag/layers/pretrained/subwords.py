"""Words as subwords, and sentences as windows of them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from chaintag.layers.pretrained.loading import Description

SHAPES = 9  # of a subword: 0 for a mark, and otherwise four kinds of capitalisation, at a word's start or later

_MOST_PIECES = 12  # of one word: its first and its last
_MOST_CHARACTERS = 80
_WORD_MARKS = ("▁", "Ġ")  # SentencePiece and byte-level BPE may make a subword of just the space before a word
# An encoder has read running text, and not a treebank's spellings.
_IN_RUNNING_TEXT = {"``": '"', "''": '"', "-LRB-": "(", "-RRB-": ")", "-LSB-": "[", "-RSB-": "]"}
_IN_RUNNING_TEXT |= {"-LCB-": "{", "-RCB-": "}"}


class Pieces(NamedTuple):
    """The subwords of T words, laid end to end."""

    ids: np.ndarray
    shapes: np.ndarray
    starts: np.ndarray  # (T,)
    lengths: np.ndarray  # (T,) at least 1
    heads: np.ndarray  # (T,) which of a word's subwords stands for it


class Windows(NamedTuple):
    """W stretches of subwords, and where in them each of N tokens is read."""

    ids: np.ndarray  # of the sentences, laid end to end
    shapes: np.ndarray
    starts: np.ndarray  # (W,)
    lengths: np.ndarray  # (W,)
    window_of_token: np.ndarray  # (N,)
    place_of_token: np.ndarray  # (N,)


class Padded(NamedTuple):
    """W windows as a transformer takes them, with their start and end marks. Each array is (W, longest)."""

    ids: np.ndarray
    shapes: np.ndarray
    is_real: np.ndarray  # and not padding


class Subwords:
    """An encoder's tokenizer, applied to words that are split already."""

    def __init__(self, description: Description) -> None:
        from tokenizers import Tokenizer

        self._tokenizer = Tokenizer.from_str(description.tokenizer)
        self._tokenizer.no_padding()
        self._tokenizer.no_truncation()
        self._tokenizer.encode_special_tokens = True  # a word spelled [SEP] is an ordinary word
        self._unknown = description.unknown

        example = self._tokenizer.encode("a")
        is_text = [sequence is not None for sequence in example.sequence_ids]
        first = is_text.index(True) if any(is_text) else len(is_text) // 2
        self.opening: list[int] = example.ids[:first]  # such as [CLS]
        self.closing: list[int] = example.ids[first + sum(is_text) :]
        self._size = description.window - len(self.opening) - len(self.closing)

    def split(self, words: Sequence[str]) -> Pieces:
        """Split each word by itself, so that a type is split only once. A space says that it starts a word."""
        texts = [" " + _readable(word) for word in words]
        pieces, shapes, heads = [], [], []
        for word, encoding in zip(words, self._tokenizer.encode_batch(texts, add_special_tokens=False), strict=True):
            ids = _shortened(encoding.ids, _MOST_PIECES) or [self._unknown]
            pieces.append(ids)
            shape = 1 + 2 * _capitalisation(word)
            shapes += [shape, *[shape + 1] * (len(ids) - 1)]
            heads.append(1 if len(ids) > 1 and encoding.tokens[0] in _WORD_MARKS else 0)
        lengths = np.array(list(map(len, pieces)), np.int64)
        ids_array = np.fromiter(chain.from_iterable(pieces), np.int64)
        ids_array[np.isin(ids_array, [*self.opening, *self.closing])] = self._unknown  # SentencePiece can match those
        return Pieces(
            ids_array, np.array(shapes, np.int64), lengths.cumsum() - lengths, lengths, np.array(heads, np.int64)
        )

    def windows(self, pieces: Pieces, types: np.ndarray, sentence_lengths: np.ndarray) -> Windows:
        """Cut sentences of `types` (N,) into windows that overlap by half. A token takes its most central one."""
        counts = pieces.lengths[types]  # (N,) subwords
        token_starts = np.append(0, counts.cumsum())  # (N + 1,)
        source = np.repeat(pieces.starts[types] - token_starts[:-1], counts) + np.arange(token_starts[-1])

        edges = token_starts[np.append(0, sentence_lengths[sentence_lengths > 0].cumsum())]
        sentence_starts, sizes = edges[:-1], np.diff(edges)  # in subwords
        stride = max(1, self._size // 2)
        per_sentence = 1 + -(-(sizes - self._size).clip(min=0) // stride)
        first_window = per_sentence.cumsum() - per_sentence
        owner = np.repeat(np.arange(len(sizes)), per_sentence)  # (W,)
        offsets = (np.arange(len(owner)) - first_window[owner]) * stride  # (W,) within the sentence

        sentence = np.repeat(np.arange(len(sizes)), sentence_lengths[sentence_lengths > 0])  # (N,)
        position = token_starts[:-1] + pieces.heads[types] - sentence_starts[sentence]
        nth_window = ((position - stride // 2) // stride).clip(0, per_sentence[sentence] - 1)
        return Windows(
            ids=pieces.ids[source],
            shapes=pieces.shapes[source],
            starts=sentence_starts[owner] + offsets,
            lengths=np.minimum(sizes[owner] - offsets, self._size),
            window_of_token=first_window[sentence] + nth_window,
            place_of_token=len(self.opening) + position - nth_window * stride,
        )

    def padded(self, windows: Windows, chosen: np.ndarray) -> Padded:
        """The `chosen` windows, side by side."""
        lengths = windows.lengths[chosen, None]
        place = np.arange(lengths.max() + len(self.opening) + len(self.closing)) - len(self.opening)
        is_text = (place >= 0) & (place < lengths)
        source = np.where(is_text, windows.starts[chosen, None] + place, 0)
        ids = np.where(is_text, windows.ids[source], self._unknown)
        ids[:, : len(self.opening)] = self.opening
        for i, mark in enumerate(self.closing):
            ids[place == lengths + i] = mark
        return Padded(ids, np.where(is_text, windows.shapes[source], 0), place < lengths + len(self.closing))


def _readable(word: str) -> str:
    word = "".join(_shortened(list(_IN_RUNNING_TEXT.get(word, word)), _MOST_CHARACTERS))
    return word.encode("utf-8", "replace").decode()  # a tokenizer cannot take a lone surrogate


def _shortened(items: list, most: int) -> list:
    return items if len(items) <= most else items[: most // 2] + items[-(most // 2) :]


def _capitalisation(word: str) -> int:
    """The word's case as a number, since many encoders read only lower case."""
    if word[:1].isupper():
        return 2 if word.isupper() and len(word) > 1 else 1
    return 0 if word == word.lower() else 3

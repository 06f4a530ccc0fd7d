"""Lines of words, from UTF-8 to numbers and back, with no Python string for each token.

Indices of bytes are unsigned, which spares each a test for being negative.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array

from chaintag.compiled.jit import loop, step
from chaintag.runtime.hashing import SCRAMBLE

_SPACE, _TAB, _NEWLINE = b" \t\n"
_FREE = -1


@step
def _ends_word(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _NEWLINE) | (byte == _TAB)


@step
def _are_equal(data: Array, start: int, stop: int, spellings: Array, their_start: int, their_stop: int) -> bool:
    if stop - start != their_stop - their_start:
        return False
    differences = 0
    for i in range(stop - start):
        differences |= data[np.uint64(start + i)] ^ spellings[np.uint64(their_start + i)]
    return not differences


@loop
def number_words(data: Array) -> tuple[Array, Array, Array]:
    """Each token's type (N,), each line's length, and the types as lines of UTF-8. `data` ends in a newline."""
    most = len(data) // 2 + 1
    words, lengths = np.empty(most, np.int32), np.zeros(np.count_nonzero(data == _NEWLINE), np.int64)
    spellings, starts = np.empty(len(data), np.uint8), np.empty(most + 1, np.int64)
    starts[0] = 0
    bits = int(np.log2(most)) + 1
    slots = np.full(1 << bits, _FREE, np.int32)  # a hash table of the types

    tokens = types = lines = start = 0
    key = np.uint64(0)
    for stop, byte in enumerate(data):
        if not _ends_word(byte):
            key = (key + np.uint64(byte)) * SCRAMBLE
            continue
        if stop > start:
            slot = np.int64(key >> np.uint64(64 - bits))
            word = slots[slot]
            while word != _FREE and not _are_equal(data, start, stop, spellings, starts[word], starts[word + 1] - 1):
                slot = (slot + 1) & (len(slots) - 1)
                word = slots[slot]
            if word == _FREE:
                slots[slot] = word = types
                types += 1
                starts[types] = _copy(data, start, stop, spellings, starts[word]) + 1
                spellings[starts[types] - 1] = _NEWLINE
            words[tokens] = word
            tokens += 1
            lengths[lines] += 1
        lines += byte == _NEWLINE
        start, key = stop + 1, np.uint64(0)
    return words[:tokens], lengths, spellings[: starts[types]]


@loop
def write_lines(words: Array, spellings: Array, tags: Array, endings: Array, lengths: Array) -> Array:
    """Write each token as its type's line of `spellings`, and then its tag's line of `endings`."""
    word_starts, tag_starts = _line_starts(spellings), _line_starts(endings)
    size = len(lengths)
    for i in range(len(words)):
        size += word_starts[words[i] + 1] - word_starts[words[i]] + tag_starts[tags[i] + 1] - tag_starts[tags[i]]

    data = np.empty(size, np.uint8)
    end = first = 0
    for length in lengths:
        for i in range(first, first + length):
            if i > first:
                data[end] = _SPACE
                end += 1
            end = _copy(spellings, word_starts[words[i]], word_starts[words[i] + 1] - 1, data, end)
            end = _copy(endings, tag_starts[tags[i]], tag_starts[tags[i] + 1] - 1, data, end)
        data[end] = _NEWLINE
        end += 1
        first += length
    return data[:end]


@loop
def _line_starts(data: Array) -> Array:
    starts = np.zeros(len(data) + 1, np.int64)
    lines = 0
    for i, byte in enumerate(data):
        if byte == _NEWLINE:
            lines += 1
            starts[lines] = i + 1
    return starts[: lines + 1]


@step
def _copy(source: Array, start: int, stop: int, target: Array, end: int) -> int:
    """Copy some bytes to `target` from its `end` on, and return the new end."""
    for i in range(stop - start):
        target[np.uint64(end + i)] = source[np.uint64(start + i)]
    return end + stop - start

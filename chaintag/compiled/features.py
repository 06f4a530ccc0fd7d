"""Kernels for the feature CRF's keys and scores, and for reading and writing lines of words.

The feature kernels know no template: they follow the tables that they are given. The others turn UTF-8 into numbers
and back with no Python string for each token. They index bytes by unsigned integers, which spares each index a test
for being negative.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray as Array

from chaintag.compiled.constants import BASE, SCRAMBLE, Anchor, Cut
from chaintag.compiled.jit import kernel, step
from chaintag.compiled.simd import LANES, load_part, prefetch, splat, store_part

_BASE, _ONE, _HALF = np.uint64(BASE), np.uint64(1), np.uint64(32)
_PREFIX, _SUFFIX, _STEM, _AFTER_LAST, _LENGTH = map(int, (Cut.PREFIX, Cut.SUFFIX, Cut.STEM, Cut.AFTER_LAST, Cut.LENGTH))
_TOKEN, _RUN_START = int(Anchor.TOKEN), int(Anchor.RUN_START)
_TOKENS_AT_ONCE = 64  # are looked up before any is summed, so that the waits for memory overlap
_AHEAD = 4  # tokens ahead whose weights are prefetched

_SPACE, _TAB, _NEWLINE = b" \t\n"
_FREE = -1  # an empty slot of a hash table

Index = tuple[Array, Array, Array, int]  # a KeyIndex's keys, rows, bucket starts and bits


# Keys and scores


@kernel
def cut_words(codes: Array, lengths: Array, cuts: Array) -> Array:
    """Return the key (A, T) of each of A attributes of T words.

    `codes` holds the words' spellings end to end, with `lengths` (spellings, T). A row of `cuts` is (spelling, Cut, n).
    """
    starts = np.empty_like(lengths)
    so_far = 0
    for spelling in range(lengths.shape[0]):
        for word in range(lengths.shape[1]):
            starts[spelling, word] = so_far
            so_far += lengths[spelling, word]

    keys = np.empty((len(cuts), lengths.shape[1]), np.uint64)
    for attribute in range(len(cuts)):
        spelling, cut, n = cuts[attribute, 0], cuts[attribute, 1], cuts[attribute, 2]
        for word in range(lengths.shape[1]):
            start = starts[spelling, word]
            stop = start + lengths[spelling, word]
            if cut == _PREFIX:
                stop = min(stop, start + n)
            elif cut == _SUFFIX:
                start = max(start, stop - n)
            elif cut == _STEM:
                stop = max(start, stop - n)
            elif cut == _AFTER_LAST:
                mark = stop - 1
                while mark >= start and codes[mark] != n:
                    mark -= 1
                start = mark + 1 if mark >= start else stop

            key = np.uint64(0)
            for i in range(stop - 1, start - 1, -1):
                if cut <= _LENGTH or i == start or codes[i] != codes[i - 1]:  # or it is collapsed
                    key = key * _BASE + np.uint64(codes[i]) + _ONE
            keys[attribute, word] = np.uint64(min(stop - start, n)) if cut == _LENGTH else key
    return keys


@kernel
def find_keys(wanted: Array, index: Index) -> Array:
    """Return the row of each signed key, as `KeyIndex.find` does.

    Each stage is a loop of its own, so that its waits for memory overlap.
    """
    keys, rows, bucket_starts, bits = index
    found = np.empty(len(wanted), np.int32)
    for i in range(len(wanted)):
        found[i] = bucket_starts[(wanted[i] >> (64 - bits)) + (1 << (bits - 1))]
    for i in range(len(wanted)):
        found[i] += keys[found[i]] < wanted[i]
    for i in range(len(wanted)):
        place = found[i]
        while keys[place] < wanted[i]:
            place += 1
        found[i] = rows[place] * (keys[place] == wanted[i])
    return found


@kernel
def replace_kin(attributes: Array, first_relative: int, index: Index, classes: Array) -> None:
    """Replace the key of each of a word's relatives by its ambiguity class: the last step of `attribute_table`."""
    relatives = attributes[first_relative:]
    rows = find_keys((relatives * SCRAMBLE).ravel().view(np.int64), index).reshape(relatives.shape)
    for relative in range(len(relatives)):
        for word in range(relatives.shape[1]):
            is_another_word = relatives[relative, word] != attributes[0, word]
            relatives[relative, word] = classes[rows[relative, word]] * is_another_word


@kernel
def types_at(words: Array, lengths: Array, places: Array, joints: Array, nothing: int) -> Array:
    """Return the word type (N, places) at each place from each token. A place is an `Anchor` and an offset from it."""
    types = np.empty((len(words), len(places)), np.int32)
    stop = 0
    for length in lengths:
        start, stop = stop, stop + length
        run_start = run_end = start - 1
        for j in range(start, stop):
            is_in_run = joints.size > 0 and joints[0, words[j]] != 0
            if is_in_run and j > run_end:
                run_start = run_end = j
                while run_end + 1 < stop and joints[1, words[run_end]] == joints[0, words[run_end + 1]]:
                    run_end += 1
            for place in range(len(places)):
                anchor, offset = places[place, 0], places[place, 1]
                i = offset + (j if anchor == _TOKEN else run_start if anchor == _RUN_START else run_end)
                is_there = start <= i < stop and (anchor == _TOKEN or is_in_run)
                types[j, place] = words[i] if is_there else nothing
    return types


@kernel
def type_scores(
    attributes: Array, values: Array, singles: Array, parts: Array, places: int, index: Index, weights: Array
) -> tuple[Array, Array]:
    """Return each type's scores at each place (T * places, K), and its parts of joint keys (T, parts).

    `FeaturePlan` describes `values`, `singles` and `parts`.
    """
    types = attributes.shape[1]
    value = np.empty(len(values), np.uint64)
    single_keys = np.empty((types, len(singles)), np.uint64)
    part_keys = np.empty((types, len(parts)), np.uint64)
    for word in range(types):
        for v in range(len(values)):
            value[v] = attributes[values[v, 0], word]
            for i in range(1, values.shape[1]):
                if values[v, i] >= 0:
                    value[v] = _mixed(value[v] * SCRAMBLE if i == 1 else value[v], attributes[values[v, i], word])
        for i in range(len(singles)):
            single_keys[word, i] = _mixed(value[singles[i, 0]] * SCRAMBLE, np.uint64(singles[i, 1]))
        for i in range(len(parts)):
            part_keys[word, i] = _mixed(
                _mixed(value[parts[i, 0]] * SCRAMBLE, np.uint64(parts[i, 1])), value[parts[i, 0]]
            )

    rows = find_keys(single_keys.ravel().view(np.int64), index).reshape(types, len(singles))
    scores = np.zeros((types * places, weights.shape[1]), np.float32)
    for word in range(types):
        for i in range(len(singles) if word + 1 < types else 0):
            prefetch(weights, rows[word + 1, i])
        for t in range(0, weights.shape[1], LANES):
            sums = splat(0)
            for i in range(len(singles)):  # which are in order of place
                sums = sums + load_part(weights, rows[word, i], t, 0)
                if i + 1 == len(singles) or singles[i + 1, 2] != singles[i, 2]:
                    store_part(scores, word * places + singles[i, 2], t, sums)
                    sums = splat(0)
    return scores, part_keys


@kernel
def token_scores(
    neighbours: Array,
    by_type: Array,
    part_keys: Array,
    parts: Array,
    index: Index,
    weights: Array,
    scores: Array,
    low: int,
    high: int,
) -> None:
    """Fill `scores` (N, K) from `low` to `high`, given the type at each place from each token (N, places)."""
    places = neighbours.shape[1]
    joint = parts[-1, 3] + 1 if len(parts) else 0
    for first in range(low, high, _TOKENS_AT_ONCE):
        n = min(high - first, _TOKENS_AT_ONCE)
        keys = np.zeros(n * joint, np.uint64)
        for j in range(n):
            for i in range(len(parts)):
                keys[j * joint + parts[i, 3]] += part_keys[neighbours[first + j, parts[i, 2]], i]

        rows = find_keys(keys.view(np.int64), index)
        for j in range(n):
            ahead = j + _AHEAD
            if ahead < n:
                for template in range(joint):
                    prefetch(weights, rows[ahead * joint + template])
                for place in range(places):
                    prefetch(by_type, neighbours[first + ahead, place] * places + place)
            for t in range(0, weights.shape[1], LANES):
                of_joint = of_singles = splat(0)
                for template in range(joint):
                    of_joint = of_joint + load_part(weights, rows[j * joint + template], t, 0)
                for place in range(places):
                    of_singles = of_singles + load_part(by_type, neighbours[first + j, place] * places + place, t, 0)
                store_part(scores, first + j, t, of_joint + of_singles)


@step
def _mixed(key: np.uint64, part: np.uint64) -> np.uint64:
    """One round of `mix`, from features/hashing.py."""
    return ((key ^ (key >> _HALF)) + part) * SCRAMBLE


# Lines of words


@kernel
def number_words(data: Array) -> tuple[Array, Array, Array]:
    """Return each token's type (N,), each line's length, and the types as lines of UTF-8. `data` ends in a newline."""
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


@kernel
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


@kernel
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

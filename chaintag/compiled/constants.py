"""The constants of feature keys, which the vectorized code and the kernels share. They are part of the file format."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

BASE = 0x9E3779B97F4A7C15  # odd, so it has an inverse modulo 2^64
SCRAMBLE = np.uint64(0xD6E8FEB86659FD93)


class Cut(IntEnum):
    """The part of a string that an attribute takes, given a number n."""

    PREFIX = 0
    SUFFIX = 1
    STEM = 2  # all but the last n characters
    AFTER_LAST = 3  # what follows the last character with code n, or nothing if there is none
    LENGTH = 4  # up to n
    COLLAPSED = 5  # all, with each run of one character cut to a single one


class Anchor(IntEnum):
    """What a feature's offset is counted from."""

    TOKEN = 0
    RUN_START = 1  # of the run that the token is in
    RUN_END = 2

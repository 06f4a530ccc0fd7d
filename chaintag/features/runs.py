"""What makes a *run*: words that belong together, so that features may look to its edges.

A rule gives each word a joint on its left and one on its right, as numbers. Two neighbours are in one run if the joints
that meet are the same. A word whose left joint is 0 is in no run.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from chaintag.features.characters import shape_of

RunRule = Callable[[Sequence[str]], np.ndarray]  # (T,) words -> (2, T) their left and right joints

_GOES_ON, _OPENS, _CLOSES = 1, 2, 3
_OPENERS = tuple('([{"“‘`«<')
_CLOSERS = tuple(".,;:!?)]}\"”’'»>")


def capitalised(forms: Sequence[str]) -> np.ndarray:
    """A run is capitalised words, as in `New York City`."""
    joints = [form[:1].isupper() for form in forms]
    return np.array([joints, joints], np.int32)


def of_one_script(forms: Sequence[str]) -> np.ndarray:
    """A run is characters of one kind, such as katakana."""
    joints = [ord(shape_of(form[:1].lower()[:1] or " ")) for form in forms]
    return np.array([joints, joints], np.int32)


def between_marks(forms: Sequence[str]) -> np.ndarray:
    """A run is a phrase that punctuation sets off, as in `In Proceedings of the Workshop,`."""
    left = [_OPENS if form.startswith(_OPENERS) else _GOES_ON for form in forms]
    right = [_CLOSES if form.endswith(_CLOSERS) else _GOES_ON for form in forms]
    return np.array([left, right], np.int32)

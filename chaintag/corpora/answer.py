"""A column that a model is to fill, when it has several."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from chaintag.corpora.layout import Layout
from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.tag_sets import TagSets


class Answer(NamedTuple):
    """One of several columns that a model is to fill."""

    names: list[str]
    tags: np.ndarray  # (N,) indices into names, or NO_TAG
    layout: Layout
    are_lemmas: bool
    sets: TagSets | None = None

    def select(self, tokens: np.ndarray) -> Answer:
        return self._replace(tags=self.tags[tokens], sets=self.sets and self.sets.select(tokens))

    def blank(self, tokens: int) -> Answer:
        return self._replace(names=[], tags=np.full(tokens, NO_TAG, np.int32), sets=None)

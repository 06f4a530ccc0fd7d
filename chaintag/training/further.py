"""Keeping a trained model as it was, so that further training which does no good does no harm.

Taking in a new corpus changes a model before any step: it gains words and tags, and its features follow its counts.
So going back to the starting model takes more than its parameters.
"""

from __future__ import annotations

import copy
from typing import Any

from chaintag.core.attributes import unsaved_attributes
from chaintag.core.multi_model import MultiModel


class StartingModel:
    """A copy of each column's model, and its watched `loss` if that can be compared with a grown model's."""

    def __init__(self, multi: MultiModel, loss: float | None) -> None:
        self.loss = loss
        self._multi = multi
        shared: list[Any] = []  # what training does not change
        for model in multi.models.values():
            model.take_in_edits()
            shared += [model, model.lexicon, model.gazetteers, model.tokenizer, model.job, model.runs]
            shared += unsaved_attributes(model).values()
        attributes = [vars(model) for model in multi.models.values()]
        not_to_copy = {id(each): each for each in shared}
        self._attributes, self._agreement = copy.deepcopy((attributes, multi.agreement), not_to_copy)

    def restore(self) -> None:
        """Make each model as it was, but for its record of training."""
        for model, attributes in zip(self._multi.models.values(), self._attributes, strict=True):
            runs, state = model.runs, model.state
            vars(model).clear()
            vars(model).update(attributes, runs=runs)
            model.state.history, model.state.watched = state.history, state.watched
        self._multi.agreement = self._agreement

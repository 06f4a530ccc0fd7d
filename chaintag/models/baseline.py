"""The baseline that every other model must beat (section I.3)."""

from __future__ import annotations

from chaintag.core.baseline import most_frequent_tag
from chaintag.corpora.batches import Batch, Dataset
from chaintag.models.tagger import Tagger
from chaintag.optimization.recipe import Recipe
from chaintag.trellis import Chain


class Baseline(Tagger):
    """Each word's most frequent tag, or the most frequent of all."""

    kind = "baseline"
    accepts = ()
    methods = ()
    objectives = ()

    def build_layers(self) -> None:
        """It needs only its counts."""

    def potentials(self, batch: Batch) -> Chain:
        return most_frequent_tag(batch)

    def training_method(self, data: Dataset, recipe: Recipe) -> None:
        return None

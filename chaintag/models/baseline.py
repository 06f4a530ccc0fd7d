"""The baseline that every other model must beat (section I.3)."""

from __future__ import annotations

from dataclasses import replace

from chaintag.batches import Batch, Dataset
from chaintag.inference.frozen import baseline_candidates, most_frequent_tag
from chaintag.models.tagger import Tagger
from chaintag.optimization.config import TrainConfig
from chaintag.trellis import Chain


class Baseline(Tagger):
    """Gives each word its most frequent tag, and an unknown word the most frequent tag of all."""

    kind = "baseline"
    accepts = ()
    methods = ()
    objectives = ()

    def build_layers(self) -> None:
        """Build none, since the baseline needs only its counts."""

    def potentials(self, batch: Batch) -> Chain:
        unary = batch.tensor(most_frequent_tag(self.counts, batch.words))
        no_transitions = unary.new_zeros(self.counts.tag_bigrams.shape)
        chain = Chain.bordered(batch.packing, unary, no_transitions)
        return replace(chain, candidates=baseline_candidates(self.counts))

    def training_method(self, data: Dataset, config: TrainConfig) -> None:
        return None

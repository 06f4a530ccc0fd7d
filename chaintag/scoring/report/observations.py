"""What the report needs beyond the headline scores, gathered piece by piece in bounded memory."""

from __future__ import annotations

from collections import Counter

import numpy as np

from chaintag.corpora.ngrams import ngrams, tally
from chaintag.corpora.numbering import NO_TAG, to_bordered
from chaintag.corpora.text import Text
from chaintag.frozen.baseline import baseline_tagging
from chaintag.scoring.errors import UNTAGGED
from chaintag.scoring.scorer import Scorer
from chaintag.tagging.column_model import ColumnModel
from chaintag.tagging.results import Tagging

BANDS = (0, 1, 2, 5, 20, 100)  # a word's tagged tokens in training, from which each band starts
_SHORT = 120  # tokens


class Observations(Scorer):
    """A scorer that also gathers what the charts show."""

    def __init__(self, model: ColumnModel) -> None:
        super().__init__(model)
        size = len(model.counts.tags) + 1
        self.baseline = None if model.induces_tags else Scorer(model)
        self.band_tokens = np.zeros(len(BANDS))
        self.band_right = np.zeros(len(BANDS))
        self.bigrams = np.zeros((size, size))  # of the predicted tags, bordered
        self._pieces: list[Text] = []

    def add_tagging(self, gold: Text, tagging: Tagging) -> None:
        super().add_tagging(gold, tagging)
        if self.baseline:
            self.baseline.add_tagging(gold, baseline_tagging(self.model, gold))
        self._pieces = [*self._pieces, gold] if self.tokens <= _SHORT else []
        self.bigrams += tally(ngrams(to_bordered(tagging.tags), gold.lengths, 2), self.bigrams.shape)
        self._add_bands(gold, self.as_scored(tagging))

    def pairs(self) -> Counter[tuple[str, str]]:
        """Counts of (gold tag, predicted tag)."""
        pairs = self.confusion.pairs(self.renaming())
        return Counter({(gold, guess or UNTAGGED): count for (gold, guess), count in pairs.items()})

    def short_text(self) -> Text | None:
        """All the text that was added, if it is short enough to plot token by token."""
        return Text.join(self._pieces) if self._pieces else None

    def _add_bands(self, gold: Text, predicted: Text) -> None:
        counts = self.model.counts
        times_tagged = counts.times_tagged[counts.word_ids(gold.forms)][gold.words]
        bands = np.searchsorted(BANDS, times_tagged, "right") - 1  # (N,)
        self.band_tokens += np.bincount(bands, gold.tags != NO_TAG, len(BANDS))
        self.band_right += np.bincount(bands, gold.agrees_with(predicted), len(BANDS))

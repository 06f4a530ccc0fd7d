"""The scores of the baseline that every model must beat (section I.3). They need only a model's counts."""

from __future__ import annotations

import numpy as np

from chaintag.corpora.text import Text
from chaintag.corpora.word_counts import WordCounts
from chaintag.features.tag_parts import CANDIDATES, MANY_TAGS
from chaintag.frozen.column import FrozenColumn
from chaintag.frozen.parameters import Parameters
from chaintag.tagging.choices import Decoding
from chaintag.tagging.column_model import ColumnModel
from chaintag.tagging.results import Tagging

_UNSEEN = 0.01  # tokens, shared among the tags that a word was never seen with, so that nothing is ruled out
_TIE_BREAK = 1e-3


def most_frequent_tag(counts: WordCounts, words: np.ndarray) -> np.ndarray:
    """(n, K) scores that favour each word's most frequent tag, or the most frequent of all."""
    of_word = counts.by_tag[words]  # (n, K)
    overall = counts.by_tag.sum(0) + 1  # (K,)
    scores = np.log(np.where(of_word > 0, of_word, _UNSEEN * overall / overall.sum()))
    is_usual = counts.usual_tag[words, None] == np.arange(len(counts.tags))
    scores += np.where(is_usual, _TIE_BREAK, 0)  # of equals, the tag first seen with the word
    return scores


def baseline_candidates(counts: WordCounts) -> int | None:
    """The size of the baseline's shortlist, or None if it has none."""
    return CANDIDATES if len(counts.tags) > MANY_TAGS and not counts.span_rules else None


def baseline_tagging(model: ColumnModel, text: Text) -> Tagging:
    """The tagging that `--baseline` would give, if it had this model's training data."""
    return _FrozenBaseline(model, Parameters({})).tagging_of(text, Decoding(outside_penalty=0))


class _FrozenBaseline(FrozenColumn):
    kind = "baseline"
    may_lack_words = True

    def read(self, parameters: Parameters) -> None:
        self.table = np.zeros(self.counts.tag_bigrams.shape, np.float32)
        self.candidates = baseline_candidates(self.counts)

    def unary(self, text: Text, closed_vocabulary: bool) -> tuple[np.ndarray, np.ndarray]:
        return most_frequent_tag(self.counts, self.counts.word_ids(text.forms)), text.words.astype(np.int64)

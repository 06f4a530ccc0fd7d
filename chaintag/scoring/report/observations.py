"""What the report needs beyond the headline scores, gathered piece by piece in bounded memory."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from chaintag.corpora.ngrams import ngrams, tally
from chaintag.corpora.numbering import NO_TAG, to_bordered
from chaintag.corpora.spans import Span
from chaintag.corpora.text import Text
from chaintag.frozen.baseline import baseline_tagging
from chaintag.scoring.report.span_errors import span_errors
from chaintag.scoring.scorer import Scorer
from chaintag.tagging.column_model import ColumnModel
from chaintag.tagging.results import Tagging

BANDS = (0, 1, 2, 5, 20, 100)  # a word's tagged tokens in training, from which each band starts
_SHORT = 120  # tokens
_EXAMPLES = 3  # of each error
_SPAN_EXAMPLES = 8  # of each kind of error
_CONTEXT = 6  # words to each side
_UNTAGGED = "(none)"


class Example(NamedTuple):
    before: str
    word: str
    after: str


class SpanExample(NamedTuple):
    gold: str  # the span's words and type, or nothing
    predicted: str
    context: Example


class Observations(Scorer):
    """A scorer that also gathers what the page shows."""

    def __init__(self, model: ColumnModel) -> None:
        super().__init__(model)
        size = len(model.counts.tags) + 1
        self.baseline = None if model.induces_tags else Scorer(model)
        self.examples: defaultdict[tuple[str, str], list[Example]] = defaultdict(list)  # by (gold, predicted)
        self.band_tokens = np.zeros(len(BANDS))
        self.band_right = np.zeros(len(BANDS))
        self.bigrams = np.zeros((size, size))  # of the predicted tags, bordered
        self.span_error_counts: Counter[str] = Counter()  # by kind
        self.span_examples: defaultdict[str, list[SpanExample]] = defaultdict(list)
        self._pieces: list[Text] = []

    def add_tagging(self, gold: Text, tagging: Tagging) -> None:
        super().add_tagging(gold, tagging)
        if self.baseline:
            self.baseline.add_tagging(gold, baseline_tagging(self.model, gold))
        self._pieces = [*self._pieces, gold] if self.tokens <= _SHORT else []
        self.bigrams += tally(ngrams(to_bordered(tagging.tags), gold.lengths, 2), self.bigrams.shape)
        self._add_tokens(gold, tagging)
        if self.model.counts.span_rules:
            self._add_spans(gold, tagging)

    def pairs(self) -> Counter[tuple[str, str]]:
        """Counts of (gold tag, predicted tag)."""
        pairs = self.confusion.pairs(self.renaming())
        return Counter({(gold, guess or _UNTAGGED): count for (gold, guess), count in pairs.items()})

    def short_text(self) -> Text | None:
        """All the text that was added, if it is short enough to plot token by token."""
        return Text.join(self._pieces) if self._pieces else None

    def _add_tokens(self, gold: Text, tagging: Tagging) -> None:
        counts, renaming = self.model.counts, self.renaming()
        names = [*(renaming.get(tag, tag) for tag in tagging.tagset), _UNTAGGED]
        times_tagged = counts.times_tagged[counts.word_ids(gold.forms)][gold.words]
        bands = np.searchsorted(BANDS, times_tagged, "right") - 1
        for token in np.flatnonzero(gold.tags != NO_TAG).tolist():
            tag = gold.tag_names[gold.tags[token]]
            guess = names[tagging.tags[token]]
            self.band_tokens[bands[token]] += 1
            if tag == guess:
                self.band_right[bands[token]] += 1
            elif len(self.examples[tag, guess]) < _EXAMPLES:
                self.examples[tag, guess].append(_example(gold, token, token + 1))

    def _add_spans(self, gold: Text, tagging: Tagging) -> None:
        """Count the errors in spans. Each example is from a new sentence, unless its kind would have none."""
        predicted = tagging.tags[gold.per_token(gold.fully_tagged)]
        gold = gold.select(gold.fully_tagged)
        shown = set()
        for error in span_errors(gold, predicted, tagging.tagset):
            self.span_error_counts[error.kind] += 1
            span = error.gold or error.predicted
            assert span
            if len(self.span_examples[error.kind]) < _SPAN_EXAMPLES:
                words, _ = gold.sentence(int(gold.sentence_of(np.array(span.start))))
                if tuple(words) not in shown or not self.span_examples[error.kind]:
                    shown.add(tuple(words))
                    context = _example(gold, span.start, span.end)
                    example = SpanExample(_described(gold, error.gold), _described(gold, error.predicted), context)
                    self.span_examples[error.kind].append(example)


def _described(text: Text, span: Span | None) -> str:
    return "" if span is None else f"{_example(text, span.start, span.end).word} ({span.type})"


def _example(text: Text, start: int, stop: int) -> Example:
    """These tokens, with some of their sentence on each side."""

    def words(first: int, last: int) -> str:
        return " ".join(text.types[word][:40] for word in text.words[first:last])

    sentence = text.sentence_of(np.array(start))
    left = max(text.offsets[sentence], start - _CONTEXT)
    right = min(text.offsets[sentence + 1], stop + _CONTEXT)
    return Example(words(left, start), words(start, stop), words(stop, right))

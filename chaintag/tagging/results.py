"""What a decoder found for a text, as arrays and as lists of names."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.formats.base import FoundSpan, Tagged
from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.spans import SpanTags
from chaintag.corpora.text import Text

log = logging.getLogger(__name__)


class Alternative(NamedTuple):
    """One of the n best taggings of a sentence."""

    tags: list[str]
    logprob: float  # log p(t | w)


@dataclass
class Tagging:
    """What was found for a text's N tokens in S sentences. A sentence that no tagging explains has only NO_TAG."""

    text: Text
    tagset: Sequence[str]
    tags: np.ndarray  # (N,)
    confidence: np.ndarray | None = None  # (N,)
    marginals: np.ndarray | None = None  # (N, K)
    nbest: np.ndarray | None = None  # (N, n)
    log_probs: np.ndarray | None = None  # (S, n) of the n best
    span_confidence: np.ndarray | None = None  # (N,) of the span that each token opens
    explanations: list[dict[str, Any]] | None = None  # (N,)

    @classmethod
    def join(cls, text: Text, blocks: Sequence[Tagging]) -> Tagging:
        """The tagging of a text, from those of its `blocks` in order."""
        found: dict[str, Any] = {
            name: np.concatenate([block.arrays()[name] for block in blocks]) for name in blocks[0].arrays()
        }
        return cls(text, blocks[0].tagset, **found)

    def arrays(self) -> dict[str, np.ndarray]:
        """All that was found, by the name of its field."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def report_unexplained(self, given: np.ndarray) -> None:
        """Warn of any sentence that no tagging explains. It keeps its `given` tags (N,)."""
        untagged = np.flatnonzero(self.tags == NO_TAG)
        if len(untagged):
            words, _ = self.text.sentence(self.text.sentence_of(untagged)[0])
            first = " ".join(words)[:60]
            log.warning(f"No tagging explains some sentences, so they are left untagged; the first: {first}")
            self.tags[untagged] = given[untagged]

    def as_text(self) -> Text:
        """The words with these tags in place of their own."""
        return replace(self.text, tag_names=list(self.tagset), tags=self.tags, sets=None, answers={}, passages=())

    def names(self) -> list[list[str | None]]:
        """Each sentence's tags."""
        return self.text.split(self.tag_of_each_token())

    def tag_of_each_token(self) -> list[str | None]:
        return self._named(self.tags).tolist()

    def distributions(self) -> list[list[dict[str, float]]]:
        """For each token of each sentence, the probability of each tag."""
        assert self.marginals is not None
        return self.text.split([dict(zip(self.tagset, row, strict=True)) for row in self.marginals.tolist()])

    def alternatives(self) -> list[list[Alternative]]:
        """Each sentence's n best taggings, or as many as it has."""
        assert self.nbest is not None and self.log_probs is not None
        names = self._named(self.nbest)
        offsets = self.text.offsets
        results = []
        for i, log_probs in enumerate(self.log_probs.tolist()):
            taggings = names[offsets[i] : offsets[i + 1]].T.tolist()
            found = map(Alternative, taggings, log_probs)
            results.append([alternative for alternative in found if alternative.logprob > -math.inf])
        return results

    def spans(self) -> list[list[FoundSpan]]:
        """Each sentence's spans, with its tokens counted from 0."""
        found = sorted(SpanTags(self.tagset).find(self.tags, self.text.lengths))
        sentences = self.text.sentence_of(np.array([span.start for span in found], np.int64)).tolist()
        offsets = self.text.offsets.tolist()
        results: list[list[FoundSpan]] = [[] for _ in range(len(self.text))]
        for span, i in zip(found, sentences, strict=True):
            confidence = None if self.span_confidence is None else float(self.span_confidence[span.start])
            results[i].append(FoundSpan(span.start - offsets[i], span.end - offsets[i], span.type, confidence))
        return results

    def for_writing(self, with_spans: bool = False) -> list[Tagged]:
        results = list(map(Tagged, self.names()))
        if with_spans:
            for result, spans in zip(results, self.spans(), strict=True):
                result.spans = spans
        if self.confidence is not None:
            for result, confidence in zip(results, self.text.split(self.confidence.tolist()), strict=True):
                result.confidence = confidence
        if self.explanations is not None:
            for result, explanations in zip(results, self.text.split(self.explanations), strict=True):
                result.explanation = explanations
        if self.nbest is not None:
            for result, alternatives in zip(results, self.alternatives(), strict=True):
                result.nbest = alternatives
        return results

    def _named(self, tags: np.ndarray) -> np.ndarray:
        return _names_of_tags(tuple(self.tagset)).take(tags)


@lru_cache(16)
def _names_of_tags(tagset: tuple[str, ...]) -> np.ndarray:
    return np.array([*tagset, None], dtype=object)  # NO_TAG picks the last

"""What every decoder has in common, whether it runs on torch or on numpy.

`DecodeOptions` is what a caller asks for, and `Tagging` is the result. Between them lie the constraints that a
decoder keeps to, and the probability of a whole span.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from chaintag.corpora.spans import Span, SpanTags
from chaintag.corpora.tags import NO_TAG, abbreviate_list
from chaintag.corpora.text import TokenTable, offsets_of
from chaintag.errors import ChaintagError
from chaintag.formats.base import FoundSpan, Tagged

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class DecodeOptions:
    """How to choose tags, and what else to compute."""

    decoder: str = "viterbi"  # or posterior, or sample
    confidence: bool = False
    marginals: bool = False
    nbest: int = 0
    spans: bool = False  # if the model's tags mark them; with `confidence`, their probabilities too
    keep_tags: bool = False
    explain: bool = False
    outside_penalty: float | None = None  # for Viterbi; by default the model's own
    generator: Any = None  # torch's, for sampling

    def __post_init__(self) -> None:
        if self.decoder not in ("viterbi", "posterior", "sample"):
            raise ChaintagError(f"the decoder is viterbi, posterior or sample, not {self.decoder!r}")

    def to_keep(self, text: TokenTable) -> TokenTable:
        """The text with only the tags that the decoder must keep: all of them, or none."""
        return text if self.keep_tags else text.untagged()

    @property
    def is_plain(self) -> bool:
        """Whether only the best tagging is asked for."""
        asks_for_more = self.confidence or self.marginals or self.nbest or self.keep_tags or self.explain
        return self.decoder == "viterbi" and not asks_for_more

    @property
    def needs_torch(self) -> bool:
        """Whether more is asked for than a frozen model can give."""
        return self.decoder == "sample" or self.nbest > 0


@dataclass
class Tagging:
    """A decoder's results for N tokens in S sentences. A sentence that no tagging explains has only NO_TAG."""

    text: TokenTable
    tagset: Sequence[str]
    tags: np.ndarray  # (N,)
    confidence: np.ndarray | None = None  # (N,)
    marginals: np.ndarray | None = None  # (N, K)
    nbest: np.ndarray | None = None  # (N, n)
    log_probs: np.ndarray | None = None  # (S, n) of the n best
    span_confidence: np.ndarray | None = None  # (N,) of the span that each token opens
    explanations: list[dict[str, Any]] | None = None  # (N,)
    rule_matches: int = 0  # spans that the model's patterns fixed

    @classmethod
    def join(cls, text: TokenTable, blocks: Sequence[Tagging]) -> Tagging:
        """The tagging of a text, concatenated from the taggings of its `blocks`."""
        names = blocks[0].arrays()
        arrays: dict[str, Any] = {name: np.concatenate([getattr(block, name) for block in blocks]) for name in names}
        return cls(text, blocks[0].tagset, **arrays)

    def arrays(self) -> dict[str, np.ndarray]:
        """The results that are arrays, by the name of their field."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def report_unexplained(self, given: np.ndarray) -> None:
        """Warn of the sentences that no tagging explains, and leave them their `given` tags (N,)."""
        untagged = np.flatnonzero(self.tags == NO_TAG)
        if len(untagged):
            words, _ = self.text.sentence(self.text.sentence_of(untagged)[0])
            first = " ".join(words)[:60]
            log.warning(f"No tagging explains some sentences, so they are left untagged; the first: {first}")
            self.tags[untagged] = given[untagged]

    def as_text(self) -> TokenTable:
        """The text with these tags in place of its own."""
        return replace(self.text, tag_names=list(self.tagset), tags=self.tags, sets=None, targets={}, passages=())

    def names(self) -> list[list[str | None]]:
        """Each sentence's tags, by name."""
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
        """Each sentence's results, in the form that the formats write."""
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


class Alternative(NamedTuple):
    """One of the n best taggings of a sentence."""

    tags: list[str]
    logprob: float  # log p(t | w)


@lru_cache(16)
def _names_of_tags(tagset: tuple[str, ...]) -> np.ndarray:
    return np.array([*tagset, None], dtype=object)  # NO_TAG picks the last


# Constraints


_LAST_RESORT = 100.0  # nats: a cost that is paid only where it must be


class Costs(NamedTuple):
    """What it costs to break each kind of constraint, in nats."""

    outside_dictionary: float = math.inf
    ill_formed_span: float = math.inf

    @classmethod
    def last_resort(cls, keep_tags: bool) -> Costs:
        """The costs for when constraints clash. The dictionary yields first, and span rules only to given tags."""
        return cls(_LAST_RESORT, 2 * _LAST_RESORT if keep_tags else math.inf)


INFINITE_COSTS = Costs()


def outside_penalties(tags: Sequence[str], penalty: float) -> np.ndarray:
    """The (K + 1, K + 1) table of what each transition pays: `penalty` for O after O, and otherwise 0."""
    return _outside_pairs(tuple(tags)) * penalty


@lru_cache(16)
def _outside_pairs(tags: tuple[str, ...]) -> np.ndarray:
    outside = SpanTags(tags).outside
    return np.outer(outside, outside).astype(np.float32)


def check_keepable(text: TokenTable, tagset: Sequence[str]) -> None:
    """Refuse a text with a tag, or a whole set of tags, that no tagging from this tagset could keep to."""
    is_foreign = text.foreign_to(tagset)
    if foreign := sorted({text.tag_names[tag] for tag in text.tags[is_foreign & (text.tags != NO_TAG)].tolist()}):
        raise ChaintagError(f"--keep_tags cannot keep {abbreviate_list(foreign)}: the model has no such tag")
    if text.sets and is_foreign.any():
        token = int(is_foreign.argmax())
        word, tags = text.types[text.words[token]], text.sets.each()[token]
        raise ChaintagError(
            f"{word!r} may only be {abbreviate_list(tags)}, but the model's tags are {abbreviate_list(tagset)}"
        )


# The probability of a span


_CONTEXT = 30  # tokens to each side. Tags further off have next to no say, and leaving them out keeps the time linear
_SPANS_AT_ONCE = 200

_LogZ = Callable[[list[np.ndarray], list[np.ndarray]], np.ndarray]


def span_probabilities(tags: np.ndarray, lengths: np.ndarray, tagset: Sequence[str], log_z: _LogZ) -> np.ndarray:
    """(N,) for each token that opens a span in `tags` (N,), the probability of a span of just that type and extent.

    That is a ratio of two sums over taggings, so it needs nothing of a trellis but log Z. `log_z` takes windows of
    tokens and a mask (window, K) on the tags of each, and returns log Z of each window as a sentence of its own.
    """
    span_tags = SpanTags(tagset)
    spans = sorted(span_tags.find(tags, lengths))
    offsets = offsets_of(lengths)
    probabilities = np.zeros(len(tags), np.float32)
    for low in range(0, len(spans), _SPANS_AT_ONCE):
        batch = spans[low : low + _SPANS_AT_ONCE]
        probabilities[[span.start for span in batch]] = _probabilities(batch, offsets, span_tags, len(tagset), log_z)
    return probabilities


def _probabilities(spans: Sequence[Span], offsets: np.ndarray, span_tags: SpanTags, k: int, log_z: _LogZ) -> np.ndarray:
    """(len(spans),) Z of the taggings that have each span, over Z of all taggings of the window around it."""
    windows, masks, owners = [], [], []
    for i, span in enumerate(spans):
        sentence = np.searchsorted(offsets, span.start, "right") - 1
        start = max(offsets[sentence], span.start - _CONTEXT)
        end = min(offsets[sentence + 1], span.end + _CONTEXT)
        any_tagging = np.ones((end - start, k), bool)
        for mask in [any_tagging, *span_tags.ways_to_tag(span, start, end)]:
            windows.append(np.arange(start, end))
            masks.append(mask)
            owners.append(i)

    log_sums = log_z(windows, masks)
    _, denominators = np.unique(owners, return_index=True)  # each span's first window
    shares = np.exp(log_sums - log_sums[denominators][owners])
    shares[denominators] = 0
    return np.bincount(owners, shares).clip(max=1)

"""Running a decoder over a whole text, batch by batch."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from chaintag import trellis
from chaintag.core.baseline import most_frequent_tag
from chaintag.core.model import Model
from chaintag.core.shortcut import best_tags, outside_penalties
from chaintag.core.span_probability import span_probabilities
from chaintag.core.tagging import Tagging
from chaintag.corpora.batches import Batch, Dataset
from chaintag.corpora.tagsets import some_of
from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.runtime import distributed
from chaintag.trellis import NO_TAG, Potentials

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Decoding:
    """How to choose tags, and what else to find."""

    decoder: str = "viterbi"  # or posterior, or sample
    confidence: bool = False
    marginals: bool = False
    nbest: int = 0
    spans: bool = False  # if the model's tags mark them; with `confidence`, their probabilities too
    keep_tags: bool = False
    outside_penalty: float | None = None  # for Viterbi; by default the model's own
    generator: torch.Generator | None = None  # for sampling

    def __post_init__(self) -> None:
        if self.decoder not in ("viterbi", "posterior", "sample"):
            raise ChaintagError(f"the decoder is viterbi, posterior or sample, not {self.decoder!r}")

    @property
    def is_plain(self) -> bool:
        """Whether it asks only for the best tagging."""
        return self.decoder == "viterbi" and not (self.confidence or self.marginals or self.nbest or self.keep_tags)


class _Costs(NamedTuple):
    """Of breaking each kind of constraint, in nats."""

    outside_dictionary: float = math.inf
    ill_formed_span: float = math.inf


class Part(NamedTuple):
    """One batch's share of a `Tagging`."""

    found: dict[str, np.ndarray]
    potentials: Potentials  # with all the constraints

    def marginals_at(self, rows: np.ndarray) -> np.ndarray:
        """(len(rows), K)"""
        marginals = trellis.marginals(self.potentials)
        return marginals.index_select(0, torch.from_numpy(rows).to(marginals.device)).cpu().numpy()


_LAST_RESORT = 100.0  # a cost that is paid only where it must be


def decode(model: Model, text: Text, how: Decoding, potentials: Callable[[Batch], Potentials] | None = None) -> Tagging:
    """Tag the text. Its own tags play no part unless they are to be kept. Spans come out well formed.

    `potentials` stands in for the model's method, for a caller that has them already.
    """
    if potentials is None and how.is_plain and (tags := best_tags(model, text, how.outside_penalty)) is not None:
        return Tagging.of(text, model.counts.tags, tags)
    with torch.inference_mode(False), torch.no_grad():  # marginals are gradients, which that mode rules out
        decoder = Decoder(model, text, how, potentials)
        for batch in decoder.batches(model.batch_tokens(decoder.data)):
            decoder.decode(batch)
        return decoder.tagging()


def decode_baseline(model: Model, text: Text) -> Tagging:
    """As `--baseline` would, if it had this model's training data."""
    return decode(model, text, Decoding(outside_penalty=0), most_frequent_tag)


def check_keepable(tags: Iterable[str], tagset: Iterable[str]) -> None:
    if foreign := sorted(set(tags) - set(tagset)):
        raise ChaintagError(f"--keep_tags cannot keep {some_of(foreign)}: the model has no such tag")


class Decoder:
    """`decode` each of the `batches`, and then ask for the `tagging`."""

    def __init__(
        self, model: Model, text: Text, how: Decoding, potentials: Callable[[Batch], Potentials] | None = None
    ) -> None:
        self._model = model
        self._potentials = potentials or model.potentials
        penalty = model.state.outside_penalty if how.outside_penalty is None else how.outside_penalty
        self._how = replace(how, outside_penalty=penalty, spans=how.spans and bool(model.counts.span_rules))
        self.data = model.dataset(text if how.keep_tags else text.untagged())
        check_keepable(self.data.text.tag_names, model.counts.tags)
        self._found: list[tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]] = []  # for some tokens and sentences

    def batches(self, tokens: int) -> Iterator[Batch]:
        """This process's share."""
        return self.data.batches(tokens // max(1, self._how.nbest), distributed.share(np.arange(len(self.data.text))))

    def decode(self, batch: Batch) -> Part:
        """Any sentence in which the constraints contradict each other is decoded again."""
        part = self._attempt(batch, _Costs())
        untagged_tokens = batch.tokens[part.found["tags"] == NO_TAG]
        if len(untagged_tokens):
            stuck = Batch(self.data, np.unique(self.data.text.sentence_of(untagged_tokens)))
            # The dictionary yields first. The span rules yield only to given tags.
            self._attempt(stuck, _Costs(_LAST_RESORT, 2 * _LAST_RESORT if self._how.keep_tags else math.inf))
        return part

    def tagging(self) -> Tagging:
        how = self._how
        tagging = Tagging.blank(self.data.text, self._model.counts.tags, how.confidence, how.marginals, how.nbest)
        if how.confidence and how.spans:
            tagging.span_confidence = np.empty_like(tagging.confidence)
        for tokens, sentences, found in chain.from_iterable(distributed.gather(self._found)):
            tagging.fill(tokens, sentences, found)
        _report_unexplained(tagging, self.data)
        return tagging

    def _attempt(self, batch: Batch, costs: _Costs) -> Part:
        potentials = self._model.at_temperature(self._potentials(batch))
        potentials = self._model.with_tag_dictionary(potentials, batch, costs.outside_dictionary)
        part = _decode_batch(batch, potentials, costs, self._how)
        self._found.append((batch.tokens, batch.sentences, part.found))
        return part


def _decode_batch(batch: Batch, potentials: Potentials, costs: _Costs, how: Decoding) -> Part:
    if how.keep_tags:
        potentials = trellis.restrict(potentials, batch.tags)
    allowed = None
    if rules := batch.data.counts.span_rules:
        allowed = batch.tensor(np.where(rules.allowed, 0, -costs.ill_formed_span).astype(np.float32))
        potentials = trellis.forbid(potentials, allowed)

    tags = _choose_tags(batch, potentials, allowed, how)
    found = {"tags": tags}
    if how.confidence:
        found["confidence"] = trellis.marginals(potentials).gather(1, tags.clamp(min=0)[:, None])[:, 0]
    if how.confidence and how.spans:
        found["span_confidence"] = span_probabilities(batch, potentials, tags)
    if how.marginals:
        found["marginals"] = trellis.marginals(potentials)
    if how.nbest:
        found["nbest"], found["log_probs"] = trellis.nbest(potentials, how.nbest)
    return Part({name: values.cpu().numpy() for name, values in found.items()}, potentials)


def _choose_tags(batch: Batch, potentials: Potentials, allowed: Tensor | None, how: Decoding) -> Tensor:
    if how.decoder == "posterior":
        return trellis.posterior(potentials, allowed)
    if how.decoder == "sample":
        return trellis.sample(potentials, how.generator)
    if how.outside_penalty:  # only the choice pays it, so probabilities stay true
        penalties = outside_penalties(batch.data.counts.tags, how.outside_penalty)
        potentials = trellis.forbid(potentials, batch.tensor(-penalties))
    return trellis.viterbi(potentials)


def _report_unexplained(tagging: Tagging, data: Dataset) -> None:
    """Such a sentence keeps any tags that it was given."""
    untagged = np.flatnonzero(tagging.tags == NO_TAG)
    if len(untagged):
        words, _ = data.text.sentence(data.text.sentence_of(untagged)[0])
        log.warning(f"No tagging explains some sentences, so they are left untagged; the first: {' '.join(words)[:60]}")
        tagging.tags[untagged] = data.tags[untagged]

"""Inference with a trainable model over a whole text, batch by batch.

`decode` runs one of the trellis's decoders, and finds any confidences, marginals and n-best lists that are asked for.
`log_forward`, `log_prob` and `total_log_prob` give the probabilities of sentences.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from chaintag import devices, process, trellis
from chaintag.batches import Batch
from chaintag.corpora.text import TokenTable
from chaintag.inference.decode import (
    INFINITE_COSTS,
    Costs,
    DecodeOptions,
    Tagging,
    check_keepable,
    outside_penalties,
    span_probabilities,
)
from chaintag.models.base import Model
from chaintag.trellis import BOUNDARY, NO_TAG, Chain, Packing, Potentials, SecondOrder
from chaintag.trellis.second_order import plausible_tags


def decode(
    model: Model, text: TokenTable, options: DecodeOptions, potentials: Callable[[Batch], Potentials] | None = None
) -> Tagging:
    """Tag the text. Its own tags play no part unless they are to be kept. Spans come out well formed.

    `potentials` replaces `model.potentials`, for a caller that has computed them already.
    """
    with torch.inference_mode(False), torch.no_grad():  # marginals are gradients, which inference mode rules out
        decoder = Decoder(model, text, options, potentials)
        for batch in decoder.batches(model.batch_tokens(decoder.data)):
            decoder.decode(batch)
        return decoder.tagging()


class Decoder:
    """Tags one column of a text. Call `decode` on each of the `batches`, and then `tagging` for the result."""

    def __init__(
        self,
        model: Model,
        text: TokenTable,
        options: DecodeOptions,
        potentials: Callable[[Batch], Potentials] | None = None,
    ) -> None:
        self._model = model
        self._potentials = potentials or model.potentials
        penalty = model.state.outside_penalty if options.outside_penalty is None else options.outside_penalty
        self._options = replace(options, outside_penalty=penalty, spans=options.spans and bool(model.counts.span_rules))
        self.data = model.dataset(options.to_keep(text))
        if options.keep_tags:
            check_keepable(text, model.counts.tags)
        self._results: list[tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]] = []  # (tokens, sentences, fields)

    def batches(self, tokens: int) -> Iterator[Batch]:
        """Return this process's share of the text, in batches of about `tokens` tokens."""
        sentences = process.shard(np.arange(len(self.data.text)))
        return self.data.batches_with_progress(tokens // max(1, self._options.nbest), sentences)

    def decode(self, batch: Batch) -> None:
        """Tag a batch. A sentence whose constraints contradict each other is tagged again with finite costs."""
        untagged_tokens = batch.tokens[self._decode_with_costs(batch, INFINITE_COSTS) == NO_TAG]
        if len(untagged_tokens):
            unexplained = Batch(self.data, np.unique(self.data.text.sentence_of(untagged_tokens)))
            self._decode_with_costs(unexplained, Costs.last_resort(self._options.keep_tags))

    def tagging(self) -> Tagging:
        """Gather the results of every process's batches into one `Tagging`."""
        tagging = self._blank_tagging()
        for tokens, sentences, found in chain.from_iterable(devices.all_gather(self._results)):
            for name, values in found.items():
                getattr(tagging, name)[sentences if name == "log_probs" else tokens] = values
        tagging.report_unexplained(self.data.tags)
        return tagging

    def _blank_tagging(self) -> Tagging:
        text, tagset, options = self.data.as_written, self._model.counts.tags, self._options
        n = len(text.words)
        return Tagging(
            text,
            tagset,
            tags=np.empty(n, np.int64),
            confidence=np.empty(n, np.float32) if options.confidence else None,
            marginals=np.empty((n, len(tagset)), np.float32) if options.marginals else None,
            nbest=np.empty((n, options.nbest), np.int16) if options.nbest else None,
            log_probs=np.empty((len(text), options.nbest), np.float32) if options.nbest else None,
            span_confidence=np.empty(n, np.float32) if options.confidence and options.spans else None,
        )

    def _decode_with_costs(self, batch: Batch, costs: Costs) -> np.ndarray:
        """Decode the batch with these costs for broken constraints, record the results, and return the tags (N,)."""
        potentials = self._model.at_temperature(self._potentials(batch))
        potentials = self._model.with_tag_dictionary(potentials, batch, costs.outside_dictionary)
        found = _decode_batch(batch, potentials, costs, self._options)
        self._results.append((batch.tokens, batch.sentences, found))
        return found["tags"]


def _decode_batch(batch: Batch, potentials: Potentials, costs: Costs, options: DecodeOptions) -> dict[str, np.ndarray]:
    """Return all that `options` asks for, keyed by the names of `Tagging`'s fields."""
    if options.keep_tags:
        potentials = trellis.restrict(potentials, batch.tau)
    allowed = None
    if rules := batch.data.counts.span_rules:
        allowed = batch.tensor(rules.scores(costs.ill_formed_span))
        potentials = trellis.forbid(potentials, allowed)

    tags = _choose_tags(batch, potentials, allowed, options)
    found = {"tags": tags}
    if options.confidence or options.marginals:
        marginals = trellis.marginals(potentials)
    if options.confidence:
        found["confidence"] = marginals.gather(1, tags.clamp(min=0)[:, None])[:, 0]
    if options.confidence and options.spans:
        found["span_confidence"] = _span_confidence(batch, potentials, tags)
    if options.marginals:
        found["marginals"] = marginals
    if options.nbest:
        found["nbest"], found["log_probs"] = trellis.nbest(potentials, options.nbest)
    return {name: values.cpu().numpy() for name, values in found.items()}


def _choose_tags(batch: Batch, potentials: Potentials, allowed: Tensor | None, options: DecodeOptions) -> Tensor:
    if options.decoder == "posterior":
        return trellis.posterior(potentials, allowed)
    if options.decoder == "sample":
        return trellis.sample(potentials, options.generator)
    if options.outside_penalty:  # it affects only the choice of tags, so probabilities stay true
        penalties = outside_penalties(batch.data.counts.tags, options.outside_penalty)
        potentials = trellis.forbid(potentials, batch.tensor(-penalties))
    return trellis.viterbi(potentials)


# The probabilities of spans. inference/decode.py explains the method.


def _span_confidence(batch: Batch, potentials: Potentials, tags: Tensor) -> Tensor:
    """(N,) for each row that opens a span in `tags` (N,), the probability of that span."""
    packing = batch.packing
    row_of_token, _ = packing.rows_by_sentence
    if isinstance(potentials, SecondOrder):
        potentials = _prepared_for_windows(potentials)

    def log_z(windows: list[np.ndarray], masks: list[np.ndarray]) -> np.ndarray:
        return _log_z_of_windows(batch, potentials, [row_of_token[window] for window in windows], masks)

    found = span_probabilities(tags.cpu().numpy()[row_of_token], packing.lengths, batch.data.counts.tags, log_z)
    return packing.pack(batch.tensor(found))


def _log_z_of_windows(
    batch: Batch, potentials: Potentials, windows: list[np.ndarray], masks: list[np.ndarray]
) -> np.ndarray:
    """log Z of each window of rows, as a sentence of its own with only the tags in its mask."""
    packing = Packing([len(window) for window in windows], batch.packing.device, batch.kernels)
    rows = packing.pack(batch.tensor(np.concatenate(windows)))
    ruled_out = ~packing.pack(batch.tensor(np.concatenate(masks)))
    unary = potentials.unary[rows].masked_fill(ruled_out, -math.inf)
    windowed: Potentials
    if isinstance(potentials, SecondOrder):
        windowed = replace(potentials, packing=packing, unary=unary, states=potentials.states[rows])
    else:
        windowed = Chain(packing, unary, potentials.transitions if potentials.shared else potentials.transitions[rows])
    return trellis.log_z(windowed).cpu().numpy().astype(np.float64)


def _prepared_for_windows(potentials: SecondOrder) -> SecondOrder:
    """Prune the potentials once, and move the span rules for a sentence's edges into the unary scores.

    Otherwise each mask would let in other candidates, and each window's edge would act as a sentence's.
    """
    assert potentials.allowed is not None
    unary = potentials.unary.masked_fill(~plausible_tags(potentials), -math.inf)
    unary = Chain.bordered(potentials.packing, unary, potentials.allowed).unary
    within_a_sentence = potentials.allowed.clone()
    within_a_sentence[BOUNDARY] = 0
    within_a_sentence[:, BOUNDARY] = 0
    return replace(potentials, unary=unary, beam=math.inf, allowed=within_a_sentence)


# The probabilities of sentences


def log_forward(model: Model, batch: Batch) -> Tensor:
    """(B,) log Z over the taggings that agree with the given tags (Algorithm 1)."""
    return trellis.log_z(model.scores(batch), batch.tau)


def log_prob(model: Model, batch: Batch) -> Tensor:
    """(B,) log p(t, w) for an HMM, and log p(t | w) for a CRF, summed over any missing tags."""
    return model.log_likelihood(model.scores(batch), batch.tau)


@torch.no_grad()
def total_log_prob(model: Model, text: TokenTable) -> float:
    """Σ `log_prob` over a text, with any tag that the model lacks taken as missing."""
    data = model.dataset(model.visible(text), closed_vocabulary=True)
    log_probs = []
    for batch in data.batches_with_progress(model.batch_tokens(data), process.shard(np.arange(len(text)))):
        log_probs += log_prob(model, batch).tolist()
    return sum(devices.all_gather(math.fsum(log_probs)))

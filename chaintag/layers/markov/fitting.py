"""Fitting an HMM's softmax parameters: to counts in the M step, and by gradient steps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Dataset
from chaintag.layers.transitions import Transitions
from chaintag.layers.word_attributes import WordAttributes
from chaintag.optimization.optimizer import StepRule
from chaintag.optimization.recipe import Recipe
from chaintag.trellis import BOUNDARY


def log_likelihood(counts: Sequence[Tensor], log_tables: Sequence[Tensor]) -> Tensor:
    """Σ count · log p, with no term for an event that the tables rule out."""
    terms = []
    for count, log_p in zip(counts, log_tables, strict=True):
        terms.append((count * log_p.masked_fill(log_p.isneginf(), 0)).sum())
    return torch.stack(terms).sum()


@torch.no_grad()
def set_softmax_to_ratios(free: Tensor, counts: Tensor, axis: int, rest: Tensor | float = 0.0) -> None:
    """Make softmax(free + rest) the ratios of `counts`. A distribution with no counts at all stays as it is."""
    has_counts = counts.sum(axis, keepdim=True) > 0
    free.copy_(torch.where(has_counts, counts.log() - rest, free))


def maximize_tied_parameters(
    transitions: Transitions,
    words: WordAttributes,
    counts: Sequence[Tensor],
    log_tables: Callable[[], Sequence[Tensor]],
) -> None:
    """Fit each layer that has no free parameter for each event to the `counts` of transitions and of emissions."""
    tied = []
    if transitions.free is None:
        tied += list(transitions.parameters())
    if words.own is None:
        tied += list(words.parameters())
    if tied:
        _, emissions = counts
        tokens = emissions.sum()
        maximize_by_lbfgs(tied, lambda: log_likelihood(counts, log_tables()) / tokens)


def maximize_by_lbfgs(parameters: list[nn.Parameter], objective: Callable[[], Tensor]) -> None:
    """Maximise an objective that has no closed form. It never falls, as generalised EM needs."""
    optimizer = torch.optim.LBFGS(parameters, max_iter=100, history_size=10, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = -objective()
        loss.backward(inputs=parameters)
        return loss.detach()

    optimizer.step(closure)
    optimizer.zero_grad()


def damped_rules(
    parameters: Sequence[Tensor], transitions: Transitions, words: WordAttributes, data: Dataset, recipe: Recipe
) -> dict[Tensor, StepRule]:
    """Step rules for Adam, damped by each event's count: rare words still learn, and an optimum stays put."""

    def rule_by_row(eps: np.ndarray, parameter: Tensor) -> StepRule:
        return StepRule(recipe.lr, eps=torch.from_numpy(eps[:, None]).to(parameter))

    v, k = data.counts.by_tag.shape
    damping = 0.1 * min(1, recipe.minibatch_size / len(data.text))
    word_counts = np.bincount(data.words, data.text.per_token(data.weights), v)
    typical = damping * word_counts.sum() / k  # for the count of a tag

    rules: dict[Tensor, StepRule] = dict.fromkeys(parameters, StepRule(recipe.lr, eps=typical))
    if words.own is not None:
        rules[words.own] = rule_by_row(damping * (word_counts + 0.01), words.own)
    if transitions.free is not None and transitions.order == 1:
        by_previous_tag = np.full(k + 1, typical)
        by_previous_tag[BOUNDARY] = damping * data.weights.sum()  # a sentence starts only once
        rules[transitions.free] = rule_by_row(by_previous_tag, transitions.free)
    return rules

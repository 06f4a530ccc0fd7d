"""One sentence's trellis, laid out for a person to check against the handout's spreadsheet."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from chaintag import trellis
from chaintag.corpora.strings import BOS_TAG, EOS_TAG
from chaintag.corpora.tags import as_sets
from chaintag.corpora.text import TokenTable
from chaintag.inference.decode import check_keepable
from chaintag.models.base import Model
from chaintag.trellis import BOUNDARY, Chain, SecondOrder, plain
from chaintag.trellis.second_order import Lattice, SparseGraph

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trellis:
    """One sentence's tables, each (words, tags). α includes its word's emission and β does not, so Σ αβ = Z.

    A second-order model has no α, β or α̂ for a single tag, so there those three are None.
    """

    words: list[str]
    tags: list[str]  # without BOS and EOS
    log_z: float
    log_alpha: Tensor | None
    log_beta: Tensor | None
    log_viterbi: Tensor | None  # log α̂
    posterior: Tensor
    transition_counts: dict[tuple[str, str], float]  # c(s, t), with BOS and EOS
    emission_counts: dict[tuple[str, str], float]  # c(t, w)
    transition_posterior: Tensor  # (words - 1, tags, tags) p(T_j = s, T_{j+1} = t | w)


@torch.inference_mode(False)
@torch.no_grad()
def view_trellis(model: Model, sentence: TokenTable) -> Trellis:
    """Return one sentence's trellis, over the taggings that agree with its tags, as `log_forward` sums them."""
    check_keepable(sentence, model.counts.tags)
    batch = model.dataset(sentence, closed_vocabulary=True).whole()
    batch.packing.keeps_endings = True
    potentials = model.scores(batch)

    log_alpha = log_beta = log_viterbi = None
    if isinstance(potentials, Chain):
        log_a, log_b = _plain_arrays(potentials, batch.data.tau(batch.tokens))
        alpha, log_z = plain.forward(log_a, log_b)
        beta, posteriors, arcs = plain.backward(log_a, log_b, alpha, log_z)
        alpha_hat, _ = plain.viterbi(log_a, log_b)
        log_alpha, log_beta, log_viterbi, posterior = map(_without_boundaries, (alpha, beta, alpha_hat, posteriors))
    else:
        log.warning(
            "This model's trellis is over pairs of tags, so it has no α, β or Viterbi table; "
            "it gives Z, the posteriors and the expected counts"
        )
        log_z, posterior, arcs = _second_order_sums(trellis.restrict(potentials, batch.tau))

    words, _ = sentence.sentence(0)
    tags = list(model.counts.tags)
    return Trellis(
        words,
        tags,
        float(log_z),
        log_alpha,
        log_beta,
        log_viterbi,
        posterior,
        _named_transitions(arcs.sum(0), tags),
        _named_emissions(posterior, words, tags),
        torch.from_numpy(arcs[2:-1, 1:, 1:].copy()),  # the arcs that lead from a word to a word
    )


def _plain_arrays(chain: Chain, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `log_a` and `log_b` of trellis/plain.py, for a one-sentence chain that has kept its `ending`."""
    assert chain.ending
    n, k = chain.unary.shape
    log_a = np.full((n + 2, k + 1, k + 1), -math.inf)
    log_b = np.full((n + 2, k + 1), -math.inf)
    log_b[[0, n + 1], BOUNDARY] = 0
    if n == 0:
        log_a[1, BOUNDARY, BOUNDARY] = float(chain.empty)
        return log_a, log_b

    log_a[1, BOUNDARY, 1:] = 0  # the first word's unary scores hold the transition from BOS
    log_a[2 : n + 1, 1:, 1:] = _array(chain.transitions if chain.shared else chain.transitions[1:])
    log_a[n + 1, 1:, BOUNDARY] = _array(chain.ending.eos[0])
    log_b[1 : n + 1, 1:] = _array(chain.unary)
    log_b[n, 1:] = _array(chain.ending.token[0])

    log_b[1 : n + 1, 1:][~as_sets(tau, k)] = -math.inf
    return log_a, log_b


def _second_order_sums(potentials: SecondOrder) -> tuple[float, Tensor, np.ndarray]:
    """Return log Z, the tags' posteriors, and the arcs' posteriors, laid out as in trellis/plain.py."""
    n, k = potentials.unary.shape
    lattice = Lattice(potentials)
    graph = SparseGraph(lattice, best=False)
    (p_arc,) = graph.expect(potentials.unary.new_ones(1), arcs=True)

    # Many of the lattice's arcs lead from tag s to tag t at one position: one for each tag that comes before s.
    positions = np.repeat(np.arange(1, n + 2), [layer.stop - layer.start for layer in lattice.arc_layers])
    before, after = (_array(lattice.tags[nodes]) + 1 for nodes in (lattice.source, lattice.target))  # bordered
    arcs = np.zeros((n + 2, k + 1, k + 1))
    np.add.at(arcs, (positions, before, after), _array(p_arc))
    return graph.log_z().item(), _without_boundaries(arcs.sum(1)), arcs


def _named_transitions(bigrams: np.ndarray, tags: list[str]) -> dict[tuple[str, str], float]:
    rows, columns = [BOS_TAG, *tags], [EOS_TAG, *tags]
    return {(s, t): float(bigrams[i, j]) for i, s in enumerate(rows) for j, t in enumerate(columns)}


def _named_emissions(posterior: Tensor, words: list[str], tags: list[str]) -> dict[tuple[str, str], float]:
    counts: defaultdict[tuple[str, str], float] = defaultdict(float)
    for word, row in zip(words, posterior.tolist(), strict=True):
        for tag, p in zip(tags, row, strict=True):
            counts[tag, word] += p
    return dict(counts)


def _without_boundaries(table: np.ndarray) -> Tensor:
    return torch.from_numpy(table[1:-1, 1:].copy())


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()

"""What a frozen model hands to inference. Shapes: S sentences with N tokens, which lie end to end, and K tags."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from chaintag.corpora.numbering import BOUNDARY, are_sets, as_sets, rules_out_nothing


class Scores(NamedTuple):
    """A model's scores as it has them: score(t) = sharpness · (unary and table) + constraints."""

    unary: np.ndarray  # (rows, K) float32
    rows: np.ndarray  # (N,) each token's
    offsets: np.ndarray  # (S + 1,) where each sentence starts
    table: np.ndarray  # the transitions, bordered
    sharpness: float  # 1 / temperature
    constraints: np.ndarray | None = None  # bordered

    def with_costs(self, costs: np.ndarray) -> Scores:
        """The scores less these `costs` (N, K) of each tag at each token."""
        unary = self.unary.take(self.rows, 0) - costs / np.float32(self.sharpness)
        return self._replace(unary=unary, rows=np.arange(len(unary)))

    def chain(self) -> FlatChain:
        """The same scores, with everything added in."""
        sharpness = np.float32(self.sharpness)
        unary = _with_edges(self.unary.take(self.rows, 0), self.offsets, self.table) * sharpness
        transitions = self.table[1:, 1:] * sharpness
        if self.constraints is not None:
            unary += _with_edges(np.zeros(unary.shape, np.float32), self.offsets, self.constraints)
            transitions += self.constraints[1:, 1:]
        return FlatChain(self.offsets, unary, transitions)


def _with_edges(unary: np.ndarray, offsets: np.ndarray, bordered: np.ndarray) -> np.ndarray:
    """Add the transitions from BOS and to EOS to the scores of each sentence's first and last tokens."""
    is_one_sentence = len(offsets) == 2 and len(unary) > 0
    first, last = (0, -1) if is_one_sentence else ends_of_sentences(offsets)
    unary[first] += bordered[BOUNDARY, 1:]
    unary[last] += bordered[1:, BOUNDARY]
    return unary


def ends_of_sentences(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first token and the last of each sentence that has any."""
    start, stop = offsets[:-1], offsets[1:]
    has_tokens = start < stop
    return start[has_tokens], stop[has_tokens] - 1


class FlatChain(NamedTuple):
    """score(t) = Σ_j unary[j, t_j] + Σ_{j>0} transitions[t_{j-1}, t_j]: the twin of the trellis's `Chain`."""

    offsets: np.ndarray  # (S + 1,)
    unary: np.ndarray  # (N, K), with the transitions from BOS and to EOS added in
    transitions: np.ndarray  # (K, K) shared, or (N, K, K) into each token; [from, to]
    tags: np.ndarray | None = None  # on a shortlist, (N, K) the tag that each place stands for

    @property
    def lengths(self) -> np.ndarray:
        return self.offsets[1:] - self.offsets[:-1]

    def agreeing_with(self, tau: np.ndarray) -> FlatChain:
        """The chain in which each token has a tag of its τ."""
        if rules_out_nothing(tau):
            return self
        return self._replace(unary=self.unary - costs_outside(tau, self.unary.shape[1]))

    def shortlist(self, candidates: int | None, keep: np.ndarray | None = None) -> FlatChain:
        """The chain with only each token's best few tags, among them one of each τ in `keep`. None keeps all."""
        if candidates is None:
            return self
        merit = self.unary
        if keep is not None:
            kept = np.where(keep, merit, -np.inf).argmax(1) if are_sets(keep) else keep  # (N,)
            merit = np.where(kept[:, None] == np.arange(merit.shape[1]), np.inf, merit)
        tags = np.sort(np.argpartition(merit, -candidates, 1)[:, -candidates:], 1)  # ties still go to the earlier
        before = np.roll(tags, 1, 0)  # a first token's arcs go unused
        transitions = self.transitions[before[:, :, None], tags[:, None, :]]
        return FlatChain(self.offsets, np.take_along_axis(self.unary, tags, 1), transitions, tags)


def costs_outside(tau: np.ndarray, k: int) -> np.ndarray:
    """(N, K) infinite for each tag outside its token's τ, and otherwise 0."""
    return np.where(as_sets(tau, k), np.float32(0), np.float32(np.inf))

"""Viterbi and forward-backward in numpy, for frozen models.

A model hands over its `Scores`, which add up to a `FlatChain`. `best_tags` finds the best tagging, and
`viterbi_where_unsure` finds the same one sooner. `marginals_of` and `log_z_of` sum over all taggings.

Shapes: S sentences with N tokens, which lie end to end, and K tags. A *bordered* table of transitions is
(K + 1, K + 1), with the sentence boundary in its first row and column.
"""

from __future__ import annotations

from functools import reduce
from itertools import repeat
from typing import NamedTuple

import numpy as np

from chaintag.compiled import Kernels, with_kernel
from chaintag.corpora.tags import BOUNDARY, MANY_TAGS, NO_TAG, are_sets, as_sets, has_missing_tags, rules_out_nothing
from chaintag.corpora.text import PackedOrder, offsets_of
from chaintag.process import run_in_threads


class Scores(NamedTuple):
    """A model's scores, not yet added together: score(t) = sharpness · (unary + table) + constraints."""

    unary: np.ndarray  # (rows, K) float32
    rows: np.ndarray  # (N,) each token's row of `unary`
    offsets: np.ndarray  # (S + 1,) where each sentence starts
    table: np.ndarray  # the transitions, bordered
    sharpness: float  # 1 / temperature
    constraints: np.ndarray | None = None  # bordered

    def with_costs(self, costs: np.ndarray) -> Scores:
        """The scores less these `costs` (N, K) of each tag at each token."""
        unary = self.unary.take(self.rows, 0) - costs / np.float32(self.sharpness)
        return self._replace(unary=unary, rows=np.arange(len(unary)))

    def chain(self) -> FlatChain:
        """The chain in which the boundaries, the temperature and the constraints are added in."""
        sharpness = np.float32(self.sharpness)
        unary = _with_edges(self.unary.take(self.rows, 0), self.offsets, self.table) * sharpness
        transitions = self.table[1:, 1:] * sharpness
        if self.constraints is not None:
            unary += _with_edges(np.zeros(unary.shape, np.float32), self.offsets, self.constraints)
            transitions += self.constraints[1:, 1:]
        return FlatChain(self.offsets, unary, transitions)


class FlatChain(NamedTuple):
    """score(t) = Σ_j unary[j, t_j] + Σ_{j>0} transitions[t_{j-1}, t_j], as in the trellis's `Chain`."""

    offsets: np.ndarray  # (S + 1,)
    unary: np.ndarray  # (N, K), with the transitions from BOS and to EOS added in
    transitions: np.ndarray  # (K, K) shared, or (N, K, K) into each token; [from, to]
    tags: np.ndarray | None = None  # on a shortlist, (N, K) the tag that each column stands for

    @property
    def lengths(self) -> np.ndarray:
        return self.offsets[1:] - self.offsets[:-1]

    def agreeing_with(self, tau: np.ndarray) -> FlatChain:
        """The chain in which each token has a tag of its τ."""
        if rules_out_nothing(tau):
            return self
        return self._replace(unary=self.unary - costs_outside(tau, self.unary.shape[1]))

    def shortlist(self, candidates: int | None, keep: np.ndarray | None = None) -> FlatChain:
        """The chain with only each token's best `candidates` tags, among them one of each τ in `keep`.

        If `candidates` is None, the chain keeps all its tags.
        """
        if candidates is None:
            return self
        ranking = self.unary
        if keep is not None:
            kept = np.where(keep, ranking, -np.inf).argmax(1) if are_sets(keep) else keep  # (N,)
            ranking = np.where(kept[:, None] == np.arange(ranking.shape[1]), np.inf, ranking)
        tags = np.sort(np.argpartition(ranking, -candidates, 1)[:, -candidates:], 1)  # ties still go to the earlier
        before = np.roll(tags, 1, 0)  # a first token's arcs go unused
        transitions = self.transitions[before[:, :, None], tags[:, None, :]]
        return FlatChain(self.offsets, np.take_along_axis(self.unary, tags, 1), transitions, tags)


def costs_outside(tau: np.ndarray, k: int) -> np.ndarray:
    """(N, K) infinite for each tag outside its token's τ, and otherwise 0."""
    return np.where(as_sets(tau, k), np.float32(0), np.float32(np.inf))


def _with_edges(unary: np.ndarray, offsets: np.ndarray, bordered: np.ndarray) -> np.ndarray:
    """Add the transitions from BOS and to EOS to the scores of each sentence's first and last tokens."""
    is_one_sentence = len(offsets) == 2 and len(unary) > 0
    first, last = (0, -1) if is_one_sentence else _ends_of_sentences(offsets)
    unary[first] += bordered[BOUNDARY, 1:]
    unary[last] += bordered[1:, BOUNDARY]
    return unary


def _ends_of_sentences(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first token and the last of each sentence that has any."""
    start, stop = offsets[:-1], offsets[1:]
    has_tokens = start < stop
    return start[has_tokens], stop[has_tokens] - 1


# Viterbi. It rounds as the trellis and the compiled kernel do, so all three choose the same tags.


FLOAT32_GRID = 2.0**16  # scores are rounded to multiples of 1 / this, on which addition is exact
RECENTRE = 8  # positions between shifts of α toward 0, where floats are dense

_ONE_BY_ONE = 12  # sentences. So few are quicker one by one than in a batch
_PATHS_AT_ONCE = 2**20  # limits the memory that a large tagset takes
_LOWEST = np.finfo(np.float32).min


def viterbi_by_kernel(kernels: Kernels, scores: Scores) -> np.ndarray:
    """(N,) the same as `best_tags`, from the compiled kernel."""
    unary, rows, offsets, table, sharpness, constraints = scores
    if constraints is None:
        constraints = np.zeros(table.shape, np.float32)
    tags = np.empty(len(rows), np.int64)
    arguments = unary, rows, offsets, table, sharpness, constraints, FLOAT32_GRID, RECENTRE, tags
    run_in_threads(kernels.viterbi, arguments, len(offsets) - 1, len(rows))
    return tags


@with_kernel(viterbi_by_kernel)
def best_tags(scores: Scores) -> np.ndarray:
    """(N,) the best tagging (Algorithm 2). Ties go to the earlier tag.

    A sentence that no tagging explains gets NO_TAG for every token.
    """
    return best_path(scores.chain())


def best_path(chain: FlatChain) -> np.ndarray:
    """(N,) the best tagging of a chain, which may be a shortlist."""
    unary, transitions = round_to_grid(chain.unary), round_to_grid(chain.transitions)
    lengths, offsets = chain.lengths, chain.offsets.tolist()
    path = np.empty(len(unary), np.int64)
    longest = lengths.argsort()[-_ONE_BY_ONE:]  # they have steps that no others share
    for sentence in longest.tolist():
        if (start := offsets[sentence]) < (stop := offsets[sentence + 1]):
            its_transitions = transitions if transitions.ndim == 2 else transitions[start:stop]
            path[start:stop] = _one_sentence(unary[start:stop], its_transitions)
    if len(lengths) > _ONE_BY_ONE:
        lengths[longest] = 0
        _many_sentences(unary, transitions, chain.offsets, lengths, path)

    if chain.tags is None:
        return path
    return np.where(path == NO_TAG, NO_TAG, chain.tags[np.arange(len(path)), path])


def round_to_grid(scores: np.ndarray) -> np.ndarray:
    """The scores rounded so that paths which tie on paper, by adding the same terms in any order, tie in fact."""
    steps = scores * FLOAT32_GRID
    return np.divide(np.rint(steps, out=steps), FLOAT32_GRID, out=steps)


def _one_sentence(alpha: np.ndarray, transitions: np.ndarray) -> list[int]:
    """Viterbi for one sentence of n tokens. `alpha` (n, K) holds the unary scores, and is overwritten."""
    n, k = alpha.shape
    into = transitions.swapaxes(-1, -2).copy()  # [to, from]
    arcs_into = repeat(into) if into.ndim == 2 else into[1:]
    row_starts = np.arange(0, k * k, k)
    backpointers = []

    # α_j(t) = unary_j(t) + max_s [α_{j-1}(s) + A(s, t)]
    before = alpha[0]
    for j, (here, arcs) in enumerate(zip(alpha[1:], arcs_into, strict=False)):
        if j % RECENTRE == 0:
            before -= max(before[before.argmax()], _LOWEST)
        paths = arcs + before  # (K, K)
        backpointers.append(paths.argmax(1))
        here += paths.take(row_starts + backpointers[-1])  # quicker than `max`
        before = here

    tags = [before.argmax()]
    if before[tags[0]] == -np.inf:
        return [NO_TAG] * n
    for best_before in reversed(backpointers):
        tags.append(best_before[tags[-1]])
    return tags[::-1]


def _many_sentences(
    unary: np.ndarray, transitions: np.ndarray, offsets: np.ndarray, lengths: np.ndarray, tags: np.ndarray
) -> None:
    """Viterbi for all the sentences that have `lengths`, which fills in their `tags` (N,).

    Tokens are on the last axis, where numpy is quickest.
    """
    order = PackedOrder(lengths)
    tokens, steps = order.locate(offsets), order.steps()
    n, k = len(tokens), unary.shape[1]
    alpha = unary.take(tokens, 0).T.copy()  # (K, n)
    if transitions.ndim == 2:
        arcs = np.broadcast_to(transitions[:, :, None], (k, k, n))
    else:
        arcs = transitions.take(tokens, 0).transpose(1, 2, 0).copy()

    # α_j(t) = unary_j(t) + max_s [α_{j-1}(s) + A(s, t)]
    for j, (before, here) in enumerate(steps):
        if j % RECENTRE == 0:
            alpha[:, before] -= alpha[:, before].max(0).clip(min=_LOWEST)
        alpha[:, here] += _best_arrivals(alpha[:, before], arcs[:, :, here])

    # Walk back from each sentence's best last tag, scoring again the arcs into each chosen tag.
    path, last = np.empty(n, np.int64), order.last_rows()
    path[last] = np.where(alpha[:, last].max(0) > -np.inf, alpha[:, last].argmax(0), NO_TAG)
    for before, here in reversed(steps):
        chosen = path[here]
        arcs_into = transitions.T[chosen] if transitions.ndim == 2 else transitions[tokens[here], :, chosen]
        paths = arcs_into + alpha[:, before].T  # (sentences, K)
        path[before] = np.where(chosen == NO_TAG, NO_TAG, paths.argmax(1))
    tags[tokens] = path


def _best_arrivals(alpha: np.ndarray, arcs: np.ndarray) -> np.ndarray:
    """(K, sentences) max_s [α(s) + A(s, t)], from `alpha` (K, sentences) and `arcs` (K, K, sentences)."""
    size = max(1, _PATHS_AT_ONCE // alpha.size)
    groups = [slice(low, low + size) for low in range(0, len(alpha), size)]
    return reduce(np.maximum, ((alpha[s, None] + arcs[s]).max(0) for s in groups))


# Skipping the tokens whose tags are sure, which under a good model are most of them


_ROUNDING = 0.01  # nats, to allow for rounding errors


def viterbi_where_unsure(scores: Scores, leads: np.ndarray) -> np.ndarray:
    """(N,) the best tagging, for scores that have no constraints. `leads` is `safe_leads(transitions)`.

    A token's best tag is *sure* if it leads each other tag by more than any neighbours could make up. It wins whatever
    lies beside it, so Viterbi needs it only as the neighbour of a token that is unsure:

        The  ferry  left  port  at  noon  .          ferry  left  port
         D     N    V/J?   N    I    N    .    ->      N    V/J?   N
    """
    unary = scores.unary
    best = unary.argmax(1)
    top = unary.take(best + np.arange(0, unary.size, unary.shape[1]))
    has_rival = np.logical_or.reduce(unary + leads.take(best, 0) >= top[:, None], 1)
    tags, is_unsure = best.take(scores.rows), has_rival.take(scores.rows)

    is_needed = is_unsure.copy()
    is_needed[1:] |= is_unsure[:-1]
    is_needed[:-1] |= is_unsure[1:]
    (needed,) = is_needed.nonzero()
    if len(needed):
        shortened = Scores(unary, scores.rows.take(needed), needed.searchsorted(scores.offsets), *scores[3:])
        tags[needed] = best_path(shortened.chain())
    return best_path(scores.chain()) if has_missing_tags(tags) else tags  # with no path, no tag of its sentence is sure


def safe_leads(table: np.ndarray) -> np.ndarray | None:
    """(K, K) by how much each tag must lead each other to be sure. None for many tags, or an infinite transition."""
    if len(table) > MANY_TAGS or not np.isfinite(table).all():
        return None
    into, out_of = table[:, 1:].T, table[1:]  # (K, K + 1) each tag's arcs from and to any neighbour
    leads = (into - into[:, None]).max(2) + (out_of - out_of[:, None]).max(2) + _ROUNDING
    np.fill_diagonal(leads, -np.inf)
    return leads


# Sums over all taggings: forward-backward in log space (Algorithms 1 and 4), in float64


_TINY = 1e-250  # a smaller sum of probabilities may have lost terms to underflow
_TERMS_AT_ONCE = 2**20
_LOWEST_DOUBLE = -1e300


def marginals_of(chain: FlatChain, k: int) -> np.ndarray:
    """(N, K) p(t_j = t | w). They are 0 off a shortlist, and in a sentence that no tagging explains."""
    trellis = _Trellis(chain)
    log_joint = trellis.forward() + trellis.backward()
    probs = np.empty(chain.unary.shape, np.float32)
    probs[trellis.tokens] = np.exp(log_joint - _log_sum(log_joint).clip(min=_LOWEST_DOUBLE)[:, None])
    if chain.tags is None:
        return probs
    of_all_tags = np.zeros((len(probs), k), np.float32)
    np.put_along_axis(of_all_tags, chain.tags, probs, 1)
    return of_all_tags


def log_z_of(chain: FlatChain) -> np.ndarray:
    """log Σ exp score(t) for each sentence that has tokens, the longest first."""
    trellis = _Trellis(chain)
    return _log_sum(trellis.forward()[trellis.order.last_rows()])


def log_z_of_windows(chain: FlatChain, windows: list[np.ndarray], masks: list[np.ndarray]) -> np.ndarray:
    """log Z of each window of tokens, as a sentence of its own with only the tags in its mask."""
    lengths = np.array(list(map(len, windows)))
    unary = np.where(np.concatenate(masks), chain.unary[np.concatenate(windows)], -np.inf)
    log_z = np.empty(len(windows))
    log_z[np.argsort(-lengths, kind="stable")] = log_z_of(FlatChain(offsets_of(lengths), unary, chain.transitions))
    return log_z


def score_of_path(chain: FlatChain, tags: np.ndarray) -> float:
    """The total score of these `tags` (N,), for a chain whose transitions are shared (equation 1)."""
    arcs = chain.transitions[np.roll(tags, 1), tags]
    first, _ = _ends_of_sentences(chain.offsets)
    arcs[first] = 0
    return float(chain.unary[np.arange(len(tags)), tags].sum(dtype=np.float64) + arcs.sum(dtype=np.float64))


class _Trellis:
    """A chain with its tokens in time-major order, so that one step serves all the sentences."""

    def __init__(self, chain: FlatChain) -> None:
        self.order = PackedOrder(chain.lengths)
        self.tokens = self.order.locate(chain.offsets)
        self._unary = chain.unary.take(self.tokens, 0).astype(np.float64)
        is_shared = chain.transitions.ndim == 2
        self._arcs = _Arcs.of(chain.transitions if is_shared else chain.transitions.take(self.tokens, 0))

    def forward(self) -> np.ndarray:
        """(N, K) log α, which includes each token's own score."""
        alpha = self._unary.copy()
        # α_j = (α_{j-1} A) ⊙ φ_j  (equation 12)
        for before, here in self.order.steps():
            alpha[here] += self._arcs.into(here).log_product(alpha[before])
        return alpha

    def backward(self) -> np.ndarray:
        """(N, K) log β, which leaves out each token's own score."""
        beta = np.zeros_like(self._unary)
        # β_{j-1} = A (φ_j ⊙ β_j)
        for before, here in reversed(self.order.steps()):
            beta[before] = self._arcs.into(here).reversed().log_product(self._unary[here] + beta[here])
        return beta


class _Arcs(NamedTuple):
    """Transitions (K, K) or (n, K, K), both in log space and out of it."""

    logs: np.ndarray
    scaled: np.ndarray  # exp(logs - top)
    top: float

    @classmethod
    def of(cls, logs: np.ndarray) -> _Arcs:
        logs = logs.astype(np.float64)
        top = logs.max(initial=_LOWEST_DOUBLE)
        return cls(logs, np.exp(logs - top), top)

    def into(self, rows: slice) -> _Arcs:
        """The arcs into the tokens at these `rows`."""
        return self if self.logs.ndim == 2 else _Arcs(self.logs[rows], self.scaled[rows], self.top)

    def reversed(self) -> _Arcs:
        return _Arcs(self.logs.swapaxes(-1, -2), self.scaled.swapaxes(-1, -2), self.top)

    def log_product(self, log_vectors: np.ndarray) -> np.ndarray:
        """(n, K) log Σ_s exp(log_vectors[:, s] + logs[s, t]), by a matrix product wherever that is safe."""
        top = np.maximum(log_vectors.max(1, keepdims=True), _LOWEST_DOUBLE)
        vectors = np.exp(log_vectors - top)
        sums = vectors @ self.scaled if self.logs.ndim == 2 else np.einsum("ns,nst->nt", vectors, self.scaled)
        products = np.log(np.maximum(sums, _TINY)) + (top + self.top)
        if sums.min() < _TINY:
            self._redo_exactly(np.argwhere(sums < _TINY), log_vectors, products)
        return products

    def _redo_exactly(self, cells: np.ndarray, log_vectors: np.ndarray, products: np.ndarray) -> None:
        """Compute these `cells` of the `products` again in log space, where nothing underflows."""
        n, k = log_vectors.shape
        logs = np.broadcast_to(self.logs, (n, k, k))
        for some in np.array_split(cells, 1 + len(cells) * k // _TERMS_AT_ONCE):
            rows, tags = some.T
            products[rows, tags] = _log_sum(log_vectors[rows] + logs[rows, :, tags])


def _log_sum(logs: np.ndarray) -> np.ndarray:
    """log Σ exp over the last axis."""
    top = np.maximum(logs.max(-1), _LOWEST_DOUBLE)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(logs - top[..., None]).sum(-1)) + top

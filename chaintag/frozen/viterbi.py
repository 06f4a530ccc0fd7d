"""Viterbi in numpy. It rounds as the trellis and the compiled loop do, so all three choose the same tags.

A sentence that no tagging explains gets NO_TAG for every token.
"""

from __future__ import annotations

from functools import reduce
from itertools import repeat

import numpy as np

from chaintag.compiled import Loops, with_twin
from chaintag.corpora.numbering import NO_TAG
from chaintag.corpora.packed_order import PackedOrder
from chaintag.frozen.chain import FlatChain, Scores
from chaintag.runtime.threads import shared_out

FLOAT32_GRID = 2.0**16  # scores are rounded to multiples of 1 / this, on which addition is exact
RECENTRE = 8  # positions between shifts of α toward 0, where floats are dense

_ONE_BY_ONE = 12  # sentences. A step for many at once costs more than a step for each of so few
_PATHS_AT_ONCE = 2**20  # a large tagset has too many to hold
_LOWEST = np.finfo(np.float32).min


def viterbi_in_loops(loops: Loops, scores: Scores) -> np.ndarray:
    unary, rows, offsets, table, sharpness, constraints = scores
    if constraints is None:
        constraints = np.zeros(table.shape, np.float32)
    tags = np.empty(len(rows), np.int64)
    arguments = unary, rows, offsets, table, sharpness, constraints, FLOAT32_GRID, RECENTRE, tags
    shared_out(loops.viterbi, arguments, len(offsets) - 1, len(rows))
    return tags


@with_twin(viterbi_in_loops)
def best_tags(scores: Scores) -> np.ndarray:
    """(N,) the best tagging (Algorithm 2). Ties go to the earlier tag."""
    return best_path(scores.chain())


def best_path(chain: FlatChain) -> np.ndarray:
    """(N,) the best tagging of a chain, which may be a shortlist."""
    unary, transitions = on_grid(chain.unary), on_grid(chain.transitions)
    lengths, offsets = chain.lengths, chain.offsets.tolist()
    places = np.empty(len(unary), np.int64)
    longest = lengths.argsort()[-_ONE_BY_ONE:]  # they have steps that no others share
    for sentence in longest.tolist():
        if (start := offsets[sentence]) < (stop := offsets[sentence + 1]):
            its_transitions = transitions if transitions.ndim == 2 else transitions[start:stop]
            places[start:stop] = _one_sentence(unary[start:stop], its_transitions)
    if len(lengths) > _ONE_BY_ONE:
        lengths[longest] = 0
        _many_sentences(unary, transitions, chain.offsets, lengths, places)

    if chain.tags is None:
        return places
    return np.where(places == NO_TAG, NO_TAG, chain.tags[np.arange(len(places)), places])


def on_grid(scores: np.ndarray) -> np.ndarray:
    """The scores rounded so that paths which tie on paper, by adding the same terms in any order, tie in fact."""
    steps = scores * FLOAT32_GRID
    return np.divide(np.rint(steps, out=steps), FLOAT32_GRID, out=steps)


def _one_sentence(alpha: np.ndarray, transitions: np.ndarray) -> list[int]:
    """The best tags of n tokens. `alpha` (n, K) comes holding the unary scores."""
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
    """Fill in the `tags` of the sentences that have `lengths`. Tokens are on the last axis, where numpy is quickest."""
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

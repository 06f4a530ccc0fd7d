"""Sparing Viterbi the tokens whose tags are sure, which under a good model are most of them.

A token's best tag is *sure* if it leads each other tag by more than any neighbours could make up. It wins whatever
lies beside it, so Viterbi needs it only as the neighbour of a token that is unsure:

    The  ferry  left  port  at  noon  .          ferry  left  port
     D     N    V/J?   N    I    N    .    ->      N    V/J?   N
"""

from __future__ import annotations

import numpy as np

from chaintag.corpora.numbering import has_gaps
from chaintag.features.tag_parts import MANY_TAGS
from chaintag.frozen.chain import Scores
from chaintag.frozen.viterbi import best_path

_ROUNDING = 0.01  # nats


def safe_leads(table: np.ndarray) -> np.ndarray | None:
    """(K, K) by how much each tag must lead each other to be sure, or None if that is not worth knowing."""
    if len(table) > MANY_TAGS or not np.isfinite(table).all():
        return None
    into, out_of = table[:, 1:].T, table[1:]  # (K, K + 1) each tag's arcs from and to any neighbour
    leads = (into - into[:, None]).max(2) + (out_of - out_of[:, None]).max(2) + _ROUNDING
    np.fill_diagonal(leads, -np.inf)
    return leads


def viterbi_where_unsure(scores: Scores, leads: np.ndarray) -> np.ndarray:
    """(N,) the best tagging, for scores that have no constraints."""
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
    return best_path(scores.chain()) if has_gaps(tags) else tags  # with no path, no tag of its sentence is sure

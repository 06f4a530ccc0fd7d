"""With hundreds of tags, the trellis keeps only the C that each token's unary scores favour: C² arcs, and not K²."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Generic, cast

import torch
from torch import Tensor

from chaintag.corpora.numbering import NO_TAG, are_sets
from chaintag.trellis.potentials import Chain, P


@dataclass(frozen=True)
class Shortlist(Generic[P]):
    """Potentials over each token's best few tags, and which tags those are."""

    tags: Tensor | None  # (N, C) in order, so that ties still go to the earlier tag
    potentials: P  # whose "tags" are places in that list

    def tags_at(self, places: Tensor) -> Tensor:
        """The tags that (N,) or (N, n) places on the list stand for. NO_TAG stays."""
        if self.tags is None or not len(places):
            return places
        tags = self.tags.gather(1, places.clamp(min=0).view(len(places), -1)).view_as(places)
        return tags.masked_fill_(places == NO_TAG, NO_TAG)


def shortlist(potentials: P, keep: Tensor | None = None) -> Shortlist[P]:
    """The shortlist that the potentials ask for, if any. A tag of each τ in `keep` is sure to be on it."""
    if not (isinstance(potentials, Chain) and potentials.candidates):
        return Shortlist(None, potentials)
    chain = potentials
    packing, k = chain.packing, chain.unary.shape[1]
    merit = chain.unary.detach()
    if keep is not None:
        kept = merit.masked_fill(~keep, -math.inf).argmax(1) if are_sets(keep) else keep  # (N,)
        bonus = torch.where(kept == NO_TAG, 0, math.inf).to(merit)
        merit = merit.scatter_add(1, kept.clamp(min=0)[:, None], bonus[:, None])
    tags = merit.topk(potentials.candidates, sorted=False).indices.sort().values  # (N, C)

    before = tags.index_select(0, torch.cat([packing.first, packing.previous]))  # a first token's arcs go unused
    bigrams = before[:, :, None] * k + tags[:, None, :]  # (N, C, C) in a flattened (K, K)
    transitions = chain.transitions.flatten().index_select(0, bigrams.flatten()).view(bigrams.shape)
    return Shortlist(tags, cast(P, Chain(packing, chain.unary.gather(1, tags), transitions, chain.empty)))

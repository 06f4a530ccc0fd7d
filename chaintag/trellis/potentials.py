"""What a model hands to the trellis: log-potentials, in which -inf means impossible.

They are a first-order `Chain` or a `SecondOrder`. `restrict` and `forbid` rule taggings out, and `shortlist` prunes
a large tagset.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from chaintag.corpora.tags import BOUNDARY, NO_TAG, are_sets
from chaintag.trellis.packing import Packing


@dataclass(frozen=True)
class Chain:
    """First order: score(t) = Σ_j unary[j, t_j] + Σ_{j>0} transitions[t_{j-1}, t_j]  (equations 35, 39)."""

    packing: Packing
    unary: Tensor  # (N, K), with the transitions from BOS and to EOS added in
    transitions: Tensor  # (K, K) shared, or (N, K, K) into each token; [from, to]
    empty: Tensor | float = 0.0  # the score of a sentence with no tokens
    ending: Ending | None = None  # only if the packing `keeps_endings`
    candidates: int | None = None  # if set, inference tries only so many tags for a token: see `shortlist`

    def __post_init__(self) -> None:
        n, k = sum(self.packing.sizes), self.unary.shape[-1]
        if self.unary.shape != (n, k) or self.transitions.shape not in ((k, k), (n, k, k)):
            raise ValueError(
                f"expected unary {(n, k)} and transitions {(k, k)} or {(n, k, k)}, "
                f"got {tuple(self.unary.shape)} and {tuple(self.transitions.shape)}"
            )

    @classmethod
    def of(
        cls,
        packing: Packing,
        unary: Tensor,
        transitions: Tensor,
        start: Tensor,
        end: Tensor,
        empty: Tensor | float = 0.0,
    ) -> Chain:
        """A chain with `start` and `end` added in: each is (K,), or (width, K) in the order of the first rows."""
        ending = None
        if packing.keeps_endings:
            before_the_end = _with_start_and_end(unary, start, torch.zeros_like(end), packing.last)
            ending = Ending(before_the_end[packing.last], end.expand(packing.width, -1))
        return cls(packing, _with_start_and_end(unary, start, end, packing.last), transitions, empty, ending)

    @classmethod
    def bordered(cls, packing: Packing, unary: Tensor, table: Tensor) -> Chain:
        """A chain that takes its transition, start and end scores from one bordered table."""
        transitions, start, end = table[1:, 1:].contiguous(), table[BOUNDARY, 1:], table[1:, BOUNDARY]
        return cls.of(packing, unary, transitions, start, end, empty=table[BOUNDARY, BOUNDARY])

    @property
    def shared(self) -> bool:
        """Whether every position has the same transitions."""
        return self.transitions.dim() == 2

    def steps(self) -> list[Tensor]:
        """The transitions into each position: (K, K), or (sentences there, K, K)."""
        if self.shared:
            return [self.transitions] * len(self.packing.sizes)
        return list(self.transitions.split(self.packing.sizes))

    def select(self, keep: Tensor) -> Chain:
        """The chain of the sentences marked in `keep` (B,). Dropping the others leaves the rows in packed order."""
        rows = keep[self.packing.sentence]
        packing = Packing(self.packing.lengths[keep.cpu().numpy()], self.packing.device, self.packing.kernels)
        transitions = self.transitions if self.shared else self.transitions[rows]
        return Chain(packing, self.unary[rows], transitions, candidates=self.candidates)

    def __add__(self, other: Chain) -> Chain:
        ending = None
        if self.ending and other.ending:
            ending = Ending(self.ending.token + other.ending.token, self.ending.eos + other.ending.eos)
        unary, transitions = self.unary + other.unary, self.transitions + other.transitions
        return replace(self, unary=unary, transitions=transitions, empty=self.empty + other.empty, ending=ending)

    def __mul__(self, factor: Tensor | float) -> Chain:
        ending = Ending(self.ending.token * factor, self.ending.eos * factor) if self.ending else None
        unary, transitions = self.unary * factor, self.transitions * factor
        return replace(self, unary=unary, transitions=transitions, empty=self.empty * factor, ending=ending)


class Ending(NamedTuple):
    """The two parts of the unary scores of each sentence's last token. α has only the first, and β the second."""

    token: Tensor  # (width, K)
    eos: Tensor  # (width, K) the transition to EOS


def _with_start_and_end(unary: Tensor, start: Tensor, end: Tensor, last: Tensor) -> Tensor:
    """(N, K) the scores with `start` added to the rows that open the sentences, and `end` to their `last` rows."""
    width = len(last)
    first = torch.arange(width, device=unary.device)
    with_start = unary.contiguous().index_add(0, first, start.expand(width, -1))
    return with_start.index_add_(0, last, end.expand(width, -1))


@dataclass(frozen=True)
class SecondOrder:
    """score(t) = Σ_j unary[j, t_j] + Σ_j table[history[s_{j-2}, s_{j-1}], s_j], with s_j = states[j, t_j].

    The second sum runs through EOS. State 0 is the boundary. Pairs of states share a row of `table`
    where a model backs off, so it need not be cubic in size. Inference tries only the tags whose
    unary score is within `beam` of their token's best, so that score should measure plausibility.
    """

    packing: Packing
    unary: Tensor  # (N, K)
    states: Tensor  # (N, K) integers below S
    history: Tensor  # (S, S) integers below H
    table: Tensor  # (H, S)
    beam: float = math.inf
    allowed: Tensor | None = None  # a bordered table of further scores on tag bigrams; see `forbid`


Potentials = Chain | SecondOrder
P = TypeVar("P", bound=Potentials)


def restrict(potentials: P, tau: Tensor) -> P:
    """Keep only the taggings in which each token has a tag of its τ."""
    return replace(potentials, unary=potentials.unary + wrong_tag_scores(potentials, tau, -math.inf))


def wrong_tag_scores(potentials: Potentials, tau: Tensor, score: float) -> Tensor:
    """(N, K) `score` for each tag outside its token's τ, and otherwise 0."""
    unary = potentials.unary
    if are_sets(tau):
        return torch.zeros_like(unary).masked_fill_(~tau, score)
    token_scores = unary.new_zeros(len(tau), 1).masked_fill_((tau != NO_TAG)[:, None], score)
    return token_scores.expand_as(unary).scatter(1, tau.clamp(min=0)[:, None], 0.0)


def forbid(potentials: Potentials, allowed: Tensor) -> Potentials:
    """Add the bordered table `allowed`, which is 0 for a tag bigram that may occur and -inf for one that may not."""
    if isinstance(potentials, SecondOrder):
        return replace(potentials, allowed=allowed)
    return potentials + Chain.bordered(potentials.packing, torch.zeros_like(potentials.unary), allowed)


def shortlist(potentials: P, keep: Tensor | None = None) -> Shortlist[P]:
    """Cut the potentials down to each token's best `candidates` tags, if they set that limit.

    With hundreds of tags, the trellis keeps only the C that each token's unary scores favour: C² arcs, and not K².
    If a τ is given as `keep`, one of the tags that it allows each token is sure to be kept.
    """
    if not (isinstance(potentials, Chain) and potentials.candidates):
        return Shortlist(None, potentials)
    chain = potentials
    packing, k = chain.packing, chain.unary.shape[1]
    priority = chain.unary.detach()
    if keep is not None:
        kept = priority.masked_fill(~keep, -math.inf).argmax(1) if are_sets(keep) else keep  # (N,)
        bonus = torch.where(kept == NO_TAG, 0, math.inf).to(priority)
        priority = priority.scatter_add(1, kept.clamp(min=0)[:, None], bonus[:, None])
    tags = priority.topk(potentials.candidates, sorted=False).indices.sort().values  # (N, C)

    before = tags.index_select(0, torch.cat([packing.first, packing.previous]))  # a first token's arcs go unused
    bigrams = before[:, :, None] * k + tags[:, None, :]  # (N, C, C) in a flattened (K, K)
    transitions = chain.transitions.flatten().index_select(0, bigrams.flatten()).view(bigrams.shape)
    return Shortlist(tags, cast(P, Chain(packing, chain.unary.gather(1, tags), transitions, chain.empty)))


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

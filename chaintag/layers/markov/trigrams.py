"""The potentials of a plain trigram HMM."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from chaintag.batches import Batch
from chaintag.trellis import SecondOrder, to_bordered

BEAM = math.log(300)  # a word's tags are tried only if within this of its likeliest
_FEW_TAGS = 5  # so few that all are tried


def trigram_potentials(batch: Batch, log_b: Tensor, log_a: Tensor) -> SecondOrder:
    """The potentials for emissions (N, K) and a bordered table (K + 1, K + 1, K + 1). A state is a tag."""
    n, k = log_b.shape
    # Move each tag's prior from its transitions to its emissions, which then rank the tags for pruning.
    prior = torch.from_numpy(batch.data.counts.by_tag.sum(0) + 1).to(log_b).log()  # (K,)
    return SecondOrder(
        batch.packing,
        unary=log_b + prior,
        states=to_bordered(torch.arange(k, device=log_b.device)).expand(n, k),
        history=torch.arange((k + 1) ** 2, device=log_b.device).view(k + 1, k + 1),
        table=log_a.flatten(0, 1) - nn.functional.pad(prior, (1, 0)),
        beam=BEAM if k > _FEW_TAGS else math.inf,
    )

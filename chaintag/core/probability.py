"""The probability that a model gives to sentences."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from chaintag import trellis
from chaintag.batches import Batch
from chaintag.core.model import Model
from chaintag.corpora.text import Text
from chaintag.hardware import distributed
from chaintag.runtime import processes


def log_forward(model: Model, batch: Batch) -> Tensor:
    """(B,) log Z over the taggings that agree with the given tags (Algorithm 1)."""
    return trellis.log_z(model.scores(batch), batch.tau)


def log_prob(model: Model, batch: Batch) -> Tensor:
    """(B,) log p(t, w) for an HMM, and log p(t | w) for a CRF, summed over any missing tags."""
    return model.log_likelihood(model.scores(batch), batch.tau)


@torch.no_grad()
def total_log_prob(model: Model, text: Text) -> float:
    """Σ `log_prob` over a text, with any tag that the model lacks taken as missing."""
    data = model.dataset(model.visible(text), closed_vocabulary=True)
    log_probs = []
    for batch in data.shown_batches(model.batch_tokens(data), processes.share(np.arange(len(text)))):
        log_probs += log_prob(model, batch).tolist()
    return sum(distributed.gather(math.fsum(log_probs)))

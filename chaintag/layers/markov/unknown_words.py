"""Giving a state to a word that induction never saw, by its spelling."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.compiled import Loops
from chaintag.corpora.word_counts import OOV, WordCounts
from chaintag.layers.features.guesser import Guesser

_STEPS = 30


class UnknownWords(nn.Module):
    """(N, K) log p(t | spelling) - log p(t | OOV), which is what spelling adds to OOV's emission. 0 for known words."""

    of_oov: Tensor  # (K,) log p(t | OOV)

    def __init__(self, states: int) -> None:
        super().__init__()
        self.guesser = Guesser(states, dim=0)
        self.register_buffer("of_oov", torch.zeros(states))

    def learn(self, counts: WordCounts, emissions: Tensor, loops: Loops) -> None:
        """Take the states that `emissions` (V, K) give the rare words for their tags."""
        state_given_word = _posteriors(emissions.cpu().numpy(), counts.times_seen)
        as_if_tagged = WordCounts()
        as_if_tagged.extend(counts.tags, counts.words)
        as_if_tagged.times_tagged = counts.times_seen
        as_if_tagged.by_tag = state_given_word * counts.times_seen[:, None]
        self.guesser.learn(as_if_tagged, emissions.new_zeros(len(emissions), 0), loops)
        self.of_oov.copy_(torch.from_numpy(np.log(state_given_word[OOV].clip(min=1e-30))))

    def forward(self, batch: Batch) -> Tensor:
        return batch.data.cached(self._by_type).index_select(0, batch.tensor(batch.types))

    def _by_type(self, data: Dataset) -> Tensor:
        gains = self.of_oov.new_zeros(len(data.word_ids), len(self.of_oov))
        unknown = np.flatnonzero(data.word_ids == OOV)
        if len(unknown) and not self.guesser.weights.is_empty:
            logits = self.guesser([data.text.forms[i] for i in unknown.tolist()], gains.new_zeros(len(unknown), 0))
            gains[unknown] = logits.log_softmax(1) - self.of_oov
        return gains


def _posteriors(emissions: np.ndarray, tokens: np.ndarray) -> np.ndarray:
    """(V, K) p(t | w), with the p(t) under which the words' `tokens` (V,) are likeliest."""
    p_state = np.ones(emissions.shape[1], np.float32)
    for _ in range(_STEPS):
        p_word = (emissions @ p_state).clip(min=1e-30)
        p_state = p_state * (tokens / p_word @ emissions) / tokens.sum()
    joint = emissions * p_state
    return joint / joint.sum(1, keepdims=True).clip(min=1e-30)

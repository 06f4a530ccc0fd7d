"""Beam search for the likeliest lemmas."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from chaintag.lemmas.copy_network import END, CopyNetwork, Words

BEAM = 4
MOST_ADDED = 12  # characters by which a lemma may be longer than its word


@torch.no_grad()
def best_lemmas(network: CopyNetwork, words: Words) -> tuple[Tensor, Tensor]:
    """The beam's characters (B, beam, T), padded with END, and log-probabilities, -inf if one never ended."""
    batch = len(words.characters)
    memory, (hidden, cell) = network.encode(words)
    word_of_row = torch.arange(batch, device=hidden.device).repeat_interleave(BEAM)  # a row for each hypothesis
    memory = memory.select(word_of_row)
    last_step = (~memory.is_padding).sum(1) - 1 + MOST_ADDED  # (rows,)

    parents = word_of_row
    written = torch.full_like(word_of_row, END)[:, None]  # (rows, 1 + steps so far)
    has_ended = torch.zeros_like(word_of_row, dtype=torch.bool)
    scores = hidden.new_full((batch, BEAM), -math.inf)
    scores[:, 0] = 0

    # score(y_1 ... y_t) = score(y_1 ... y_{t-1}) + log p(y_t), and each word keeps its best few
    for step in range(int(last_step.max()) + 1):
        probs, (hidden, cell) = network.decode(memory, written[:, -1:], (hidden[:, parents], cell[:, parents]), step)
        log_probs = probs[:, 0].log()  # (rows, V + I)
        log_probs[:, END].masked_fill_(has_ended, 0)
        log_probs[:, END + 1 :].masked_fill_((has_ended | (step >= last_step))[:, None], -math.inf)

        choices = log_probs.shape[1]
        scores, best = (scores.view(-1, 1) + log_probs).view(batch, -1).topk(BEAM)
        parents = word_of_row * BEAM + best.flatten() // choices
        characters = best.flatten() % choices
        written = torch.cat([written[parents], characters[:, None]], 1)
        has_ended = (characters == END) | scores.flatten().isinf()
        if has_ended.all():
            break
    return written[:, 1:].view(batch, BEAM, -1), scores

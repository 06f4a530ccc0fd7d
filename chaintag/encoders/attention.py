"""Relation-aware self-attention, in which the relation of two words is their clipped distance."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from ..memory import parameter
from ..trellis import Packing

_LAYERS, _HEADS = 2, 4
_CLIP = 4  # distances beyond this share a relation
_WINDOW = 64  # a word attends this far at most, so long input costs linear time and memory


class Attention(nn.Module):
    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        head = -(-dim // _HEADS)
        self.enter, self.leave = nn.Linear(inputs, head * _HEADS), nn.Linear(head * _HEADS, 2 * dim)
        self.layers = nn.ModuleList(_Layer(head) for _ in range(_LAYERS))

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        x = self.enter(words)
        for layer in self.layers:
            x = layer(x, packing)
        return self.leave(x).tanh()


class _Layer(nn.Module):
    def __init__(self, head: int) -> None:
        super().__init__()
        dim = head * _HEADS
        self.project, self.merge = nn.Sequential(nn.LayerNorm(dim), nn.Linear(dim, 3 * dim)), nn.Linear(dim, dim)
        self.think = nn.Sequential(nn.LayerNorm(dim), nn.Linear(dim, 2 * dim), nn.ReLU(), nn.Linear(2 * dim, dim))
        self.key_bias, self.value_bias = (
            parameter(2 * _CLIP + 1, head, std=1.0),
            parameter(2 * _CLIP + 1, head, std=0.1),
        )

    def forward(self, x: Tensor, packing: Packing) -> Tensor:
        q, k, v = packing.pad(self.project(x)).unflatten(2, (3, _HEADS, -1)).permute(2, 1, 3, 0, 4)  # (B, H, L, head)
        real = packing.pad(x.new_ones(len(x), 1)).permute(1, 2, 0)[:, :, None] > 0  # (B, 1, 1, L)
        places = torch.arange(len(packing.sizes), device=x.device)
        answers = []
        # answer_i = Σ_j softmax_j[q_i · (k_j + b^K_{j-i}) / √head] (v_j + b^V_{j-i})
        for low in range(0, len(places), _WINDOW):
            asking, heard = slice(low, low + _WINDOW), slice(max(0, low - _WINDOW), low + 2 * _WINDOW)
            distance = places[heard] - places[asking, None]
            query = q[:, :, asking] / math.sqrt(q.shape[3])
            relation = (distance.clamp(-_CLIP, _CLIP) + _CLIP).expand(*query.shape[:2], -1, -1)
            logits = query @ k[:, :, heard].mT + (query @ self.key_bias.T).gather(3, relation)
            visible = (real[..., heard] & (distance.abs() <= _WINDOW)) | (distance == 0)
            weights = logits.masked_fill(~visible, -math.inf).softmax(3)
            by_relation = weights.new_zeros(*query.shape[:3], 2 * _CLIP + 1).scatter_add(3, relation, weights)
            answers.append(weights @ v[:, :, heard] + by_relation @ self.value_bias)
        x = x + self.merge(packing.unpad(torch.cat(answers, 2).permute(2, 0, 1, 3).flatten(2)))
        return x + self.think(x)

"""Relation-aware self-attention, in which the relation of two words is their clipped distance."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from chaintag.layers.parameters import parameter
from chaintag.trellis import Packing

_LAYERS = 2
_HEADS = 4
_CLIP = 4  # distances beyond this share a relation
_RELATIONS = 2 * _CLIP + 1
_ATTENTION_WINDOW = 64  # a word attends this far at most, so long input costs linear time and memory


class Attention(nn.Module):
    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        head_dim = math.ceil(dim / _HEADS)
        self.enter = nn.Linear(inputs, head_dim * _HEADS)
        self.leave = nn.Linear(head_dim * _HEADS, 2 * dim)
        self.layers = nn.ModuleList(_Layer(head_dim) for _ in range(_LAYERS))

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        x = self.enter(words)
        for layer in self.layers:
            x = layer(x, packing)
        return self.leave(x).tanh()


class _Layer(nn.Module):
    def __init__(self, head_dim: int) -> None:
        super().__init__()
        dim = head_dim * _HEADS
        self.project = nn.Sequential(nn.LayerNorm(dim), nn.Linear(dim, 3 * dim))
        self.merge = nn.Linear(dim, dim)
        self.think = nn.Sequential(nn.LayerNorm(dim), nn.Linear(dim, 2 * dim), nn.ReLU(), nn.Linear(2 * dim, dim))
        self.key_bias = parameter(_RELATIONS, head_dim, std=1.0)
        self.value_bias = parameter(_RELATIONS, head_dim, std=0.1)

    def forward(self, x: Tensor, packing: Packing) -> Tensor:
        projected = packing.pad(self.project(x)).unflatten(2, (3, _HEADS, -1))  # (L, B, 3, heads, head_dim)
        queries, keys, values = projected.permute(2, 1, 3, 0, 4)  # each (B, heads, L, head_dim)
        is_word = packing.pad(x.new_ones(len(x), 1)).permute(1, 2, 0)[:, :, None] > 0  # (B, 1, 1, L)
        positions = torch.arange(len(packing.sizes), device=x.device)

        answers = []
        for low in range(0, len(positions), _ATTENTION_WINDOW):
            asking = slice(low, low + _ATTENTION_WINDOW)
            heard = slice(max(0, low - _ATTENTION_WINDOW), low + 2 * _ATTENTION_WINDOW)
            distance = positions[heard] - positions[asking, None]
            visible = is_word[..., heard] & (distance.abs() <= _ATTENTION_WINDOW)
            visible |= distance == 0  # padding attends to itself, or its softmax would be 0 / 0
            answers.append(
                self._attend(queries[:, :, asking], keys[:, :, heard], values[:, :, heard], distance, visible)
            )

        x = x + self.merge(packing.unpad(torch.cat(answers, 2).permute(2, 0, 1, 3).flatten(2)))
        return x + self.think(x)

    def _attend(self, queries: Tensor, keys: Tensor, values: Tensor, distance: Tensor, visible: Tensor) -> Tensor:
        """answer_i = Σ_j softmax_j[q_i · (k_j + b^K_{j-i}) / √head_dim] (v_j + b^V_{j-i})"""
        batch, heads, asking, head_dim = queries.shape
        queries = queries / math.sqrt(head_dim)
        relation = (distance.clamp(-_CLIP, _CLIP) + _CLIP).expand(batch, heads, -1, -1)
        logits = queries @ keys.mT + (queries @ self.key_bias.T).gather(3, relation)
        weights = logits.masked_fill(~visible, -math.inf).softmax(3)  # (B, heads, asking, heard)
        weight_by_relation = weights.new_zeros(batch, heads, asking, _RELATIONS).scatter_add(3, relation, weights)
        return weights @ values + weight_by_relation @ self.value_bias

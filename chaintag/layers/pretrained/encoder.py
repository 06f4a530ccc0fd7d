"""Each token's vector in context, from a pretrained transformer."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.corpora.packed_order import offsets_of
from chaintag.hardware.devices import rough_products
from chaintag.layers.dropout import dropout
from chaintag.layers.parameters import parameter
from chaintag.layers.pretrained.loading import Description
from chaintag.layers.pretrained.memo import Memo
from chaintag.layers.pretrained.subwords import SHAPES, Padded, Pieces, Subwords

_SUBWORDS_AT_ONCE = 1024  # with padding: few enough to stay in a processor's cache
_SUBWORDS_AT_ONCE_ON_A_GPU = 8192
_NARROWEST_FOR_BFLOAT16 = 256  # below this, converting costs more than it saves


class PretrainedEncoder(nn.Module):
    """A transformer to fine-tune.

    Its subword embeddings are frozen, so that unseen ones still fit. So may its lower layers be, to save time.
    """

    def __init__(self, transformer: Any, description: Description) -> None:
        super().__init__()
        self.transformer = transformer
        self.description = description
        self.dim: int = transformer.config.hidden_size
        self.depth: int = transformer.config.num_hidden_layers
        self._subwords = Subwords(description)
        embeddings = transformer.get_input_embeddings().requires_grad_(False)
        self.by_shape = parameter(SHAPES, embeddings.weight.shape[1])
        for part in self._lower_parts():
            part.requires_grad_(False)

        # Only while `rereading`
        self._lower_memo: Memo | None = None
        self._final_memos: dict[int, Memo] = {}  # one at most, under the version of the weights that it is for

    def forward(self, batch: Batch) -> Tensor:
        """(N, dim) the vector of each token's first subword."""
        packing = batch.packing
        if not len(batch.types):
            return self.by_shape.new_zeros(0, self.dim)
        types = np.empty_like(batch.types)  # sentence after sentence
        types[packing.locate(offsets_of(packing.lengths))] = batch.types
        windows = self._subwords.windows(batch.data.cached(self._pieces), types, packing.lengths)

        tokens, vectors = [], []
        with rough_products(packing.device, self.dim >= _NARROWEST_FOR_BFLOAT16):
            for chosen in _groups(windows.lengths, packing.device):
                row_of_window = np.full(len(windows.lengths), -1)
                row_of_window[chosen] = np.arange(len(chosen))
                here = np.flatnonzero(row_of_window[windows.window_of_token] >= 0)
                states = self._final_states(self._subwords.padded(windows, chosen))  # (windows, longest, dim)
                cells = row_of_window[windows.window_of_token[here]] * states.shape[1] + windows.place_of_token[here]
                vectors.append(states.flatten(0, 1).index_select(0, batch.tensor(cells)).to(self.by_shape.dtype))
                tokens.append(here)
        in_order = torch.cat(vectors).index_select(0, batch.tensor(np.argsort(np.concatenate(tokens))))
        return packing.pack(in_order)

    def train(self, mode: bool = True) -> PretrainedEncoder:
        """Turn dropout on or off. The frozen layers never have any, so that their states can be kept."""
        super().train(mode)
        for part in self._lower_parts():
            part.eval()
        return self

    @contextmanager
    def rereading(self) -> Iterator[None]:
        """Within the block, a window is not read twice by the same weights."""
        self._lower_memo = Memo()
        try:
            yield
        finally:
            self._lower_memo, self._final_memos = None, {}

    def _pieces(self, data: Dataset) -> Pieces:
        return self._subwords.split(data.text.forms)

    # Each of the methods that take `windows` gives their states, (W, longest, dim).

    def _final_states(self, windows: Padded) -> Tensor:
        read = self._read_upper_layers if self.description.frozen_layers else self._read_all_layers
        if self._lower_memo is None or self.training or torch.is_grad_enabled():
            return read(windows)
        version = sum(weights._version for weights in self.parameters())  # torch counts the changes to each
        if version not in self._final_memos:
            self._final_memos = {version: Memo()}
        return self._final_memos[version].states(windows, read)

    def _read_all_layers(self, windows: Padded) -> Tensor:
        inputs = self.transformer.get_input_embeddings()(self._tensor(windows.ids)) + self._shape_vectors(windows)
        return self.transformer(inputs_embeds=inputs, attention_mask=self._tensor(windows.is_real).long())[0]

    def _read_upper_layers(self, windows: Padded) -> Tensor:
        read = self._read_lower_layers
        lower = self._lower_memo.states(windows, read) if self._lower_memo else read(windows)
        if self.training:  # in place of the lower layers' own
            lower = dropout(lower, self.transformer.config.hidden_dropout_prob)
        layers = self.transformer.encoder.layer[self.description.frozen_layers :]
        return self._through(layers, lower + self._shape_vectors(windows), windows)

    def _read_lower_layers(self, windows: Padded) -> Tensor:
        embeddings, *layers = self._lower_parts()
        inputs = self.transformer.get_input_embeddings()(self._tensor(windows.ids))
        return self._through(layers, embeddings(inputs_embeds=inputs), windows)

    def _through(self, layers: Iterable[nn.Module], states: Tensor, windows: Padded) -> Tensor:
        is_padding = self._tensor(~windows.is_real)[:, None, None, :]  # (W, heads, from, to)
        attention_scores = states.new_zeros(is_padding.shape).masked_fill_(is_padding, -math.inf)
        for layer in layers:
            states = layer(states, attention_scores)
        return states

    def _shape_vectors(self, windows: Padded) -> Tensor:
        return nn.functional.embedding(self._tensor(windows.shapes), self.by_shape)

    def _lower_parts(self) -> list[nn.Module]:
        """The frozen layers, after the one that adds positions to the subwords. There may be none."""
        frozen = self.description.frozen_layers
        return [self.transformer.embeddings, *self.transformer.encoder.layer[:frozen]] if frozen else []

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self.by_shape.device)


def _groups(lengths: np.ndarray, device: torch.device) -> Iterator[np.ndarray]:
    """Group the windows of like length, in as many as fit at once."""
    budget = _SUBWORDS_AT_ONCE if device.type == "cpu" else _SUBWORDS_AT_ONCE_ON_A_GPU
    waiting = np.argsort(-lengths, kind="stable")
    while len(waiting):
        count = max(1, budget // lengths[waiting[0]])
        yield waiting[:count]
        waiting = waiting[count:]

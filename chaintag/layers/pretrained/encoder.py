"""Each token's vector in context, from a pretrained transformer."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.corpora.packed_order import offsets_of
from chaintag.hardware.devices import rough_products
from chaintag.layers.parameters import parameter
from chaintag.layers.pretrained.loading import Description
from chaintag.layers.pretrained.subwords import SHAPES, Pieces, Subwords, Windows

_SUBWORDS_AT_ONCE = 1024  # with padding: few enough to stay in a processor's cache
_SUBWORDS_AT_ONCE_ON_A_GPU = 8192
_NARROWEST_FOR_BFLOAT16 = 256  # below this, converting costs more than it saves


class PretrainedEncoder(nn.Module):
    """A transformer to fine-tune. Its subword embeddings stay fixed, so that unseen ones still fit."""

    def __init__(self, transformer: Any, description: Description) -> None:
        super().__init__()
        self.transformer = transformer
        self.description = description
        self.dim: int = transformer.config.hidden_size
        self.depth: int = transformer.config.num_hidden_layers
        self._subwords = Subwords(description)
        embeddings = transformer.get_input_embeddings().requires_grad_(False)
        self.by_shape = parameter(SHAPES, embeddings.weight.shape[1])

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
                states = self._read(batch, windows, chosen)  # (windows, longest, dim)
                cells = row_of_window[windows.window_of_token[here]] * states.shape[1] + windows.place_of_token[here]
                vectors.append(states.flatten(0, 1).index_select(0, batch.tensor(cells)).to(self.by_shape.dtype))
                tokens.append(here)
        in_order = torch.cat(vectors).index_select(0, batch.tensor(np.argsort(np.concatenate(tokens))))
        return packing.pack(in_order)

    def _pieces(self, data: Dataset) -> Pieces:
        return self._subwords.split(data.text.forms)

    def _read(self, batch: Batch, windows: Windows, chosen: np.ndarray) -> Tensor:
        ids, shapes, is_real = map(batch.tensor, self._subwords.padded(windows, chosen))
        inputs = self.transformer.get_input_embeddings()(ids) + nn.functional.embedding(shapes, self.by_shape)
        return self.transformer(inputs_embeds=inputs, attention_mask=is_real.long())[0]


def _groups(lengths: np.ndarray, device: torch.device) -> Iterator[np.ndarray]:
    """Group the windows of like length, in as many as fit at once."""
    budget = _SUBWORDS_AT_ONCE if device.type == "cpu" else _SUBWORDS_AT_ONCE_ON_A_GPU
    waiting = np.argsort(-lengths, kind="stable")
    while len(waiting):
        count = max(1, budget // lengths[waiting[0]])
        yield waiting[:count]
        waiting = waiting[count:]

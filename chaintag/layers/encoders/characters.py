"""A word's vector from its spelling: a convolution over its characters, beside embeddings of its affixes."""

from __future__ import annotations

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor, nn

from chaintag.batches import Batch, Dataset
from chaintag.compiled import Loops
from chaintag.features.keys import Strings, mix
from chaintag.features.spelling import AFFIXES, KIN, SHAPES, conjoin, spell
from chaintag.hardware.rows import rows_of, sums_of_rows
from chaintag.layers.features.tables import AmbiguityClasses, SparseWeights

_EDGE = 8  # characters read from each end of a word
_CHARACTER_DIM = 24
_CHARACTER_WINDOW = 4  # characters that a filter sees
_DROPOUT = 0.35  # of affixes


class Characters(nn.Module):
    """Maps each token to 2 * dim numbers, from its spelling. Each word type of a batch is encoded once."""

    templates = ("lower", *AFFIXES, *SHAPES, *KIN)

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.kin = AmbiguityClasses()
        self.affixes = SparseWeights(dim, std=0.05)
        self.letters = SparseWeights(_CHARACTER_DIM, std=0.5)
        self.filters = nn.Linear(_CHARACTER_WINDOW * _CHARACTER_DIM, dim)

    def learn(self, data: Dataset) -> None:
        """Make room for the affixes and characters of the words in the tagged sentences."""
        self.kin.learn(data.counts)
        text = data.text
        in_training = text.per_token(~text.raw)
        counts = np.bincount(text.words[in_training], minlength=len(text.types))[:, None]
        for table, keys in zip((self.affixes, self.letters), self._keys(data), strict=True):
            table.learn((keys, counts / 2))  # seen twice or more

    def forward(self, batch: Batch) -> Tensor:
        types, which = np.unique(batch.types, return_inverse=True)
        affixes, letters = (rows[types] for rows in batch.data.cached(self._rows))
        vectors = torch.cat([self.affixes(affixes, _DROPOUT, batch.loops), self._convolve(letters, batch.loops)], 1)
        return rows_of(vectors, which, batch.loops)

    def _convolve(self, letters: np.ndarray, loops: Loops) -> Tensor:
        """(types, 2 * edge) rows -> (types, dim), the strongest response of each filter.

        Letters are few, so each one's response at each offset in a window is worked out once, and then only summed.
        """
        distinct, which = np.unique(letters, return_inverse=True)  # L of them
        filters = self.filters.weight.unflatten(1, (_CHARACTER_WINDOW, _CHARACTER_DIM))  # (dim, window, character dim)
        embeddings = self.letters(distinct[:, None], loops=loops)  # (L, character dim)
        by_letter = torch.einsum("lc,dwc->lwd", embeddings, filters)  # (L, window, dim)

        windows = sliding_window_view(which.reshape(letters.shape), _CHARACTER_WINDOW, axis=1)  # (T, places, window)
        rows = windows * _CHARACTER_WINDOW + np.arange(_CHARACTER_WINDOW)
        responses = sums_of_rows(by_letter.flatten(0, 1), rows.reshape(-1, _CHARACTER_WINDOW), loops)
        return responses.unflatten(0, windows.shape[:2]).max(1).values + self.filters.bias

    def _keys(self, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """The keys of each type's affixes (T, templates), and of its letters (T, 2 * edge)."""
        forms = data.text.forms
        letters = Strings.of(list(map(_fixed_width, forms))).codes.reshape(-1, 2 * _EDGE)
        return conjoin(spell(forms, self.kin.keyed_rows()), self.templates), mix(letters)

    def _rows(self, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
        affixes, letters = self._keys(data)
        return self.affixes.rows(affixes), self.letters.rows(letters)


def _fixed_width(word: str) -> str:
    """The word between marks for its start and end, and padded, or with its middle cut out."""
    marked = f"\2{word}\3"
    if len(marked) <= 2 * _EDGE:
        return marked.ljust(2 * _EDGE, "\0")
    return marked[:_EDGE] + marked[-_EDGE:]

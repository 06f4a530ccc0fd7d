"""A stack of dilated convolutions over words."""

from __future__ import annotations

from torch import Tensor, nn

from chaintag.trellis import Packing

_DILATIONS = (1, 1, 2, 4)  # together they see eight words to each side


class Convolution(nn.Module):
    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        self.enter = nn.Linear(inputs, dim)
        self.leave = nn.Linear(dim, 2 * dim)
        self.norms = nn.ModuleList(nn.LayerNorm(dim) for _ in _DILATIONS)
        self.filters = nn.ModuleList(nn.Linear(3 * dim, dim) for _ in _DILATIONS)

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        x = self.enter(words)
        # x_j += relu(W [x_{j-d}; x_j; x_{j+d}]), with zeros outside the sentence
        for d, norm, apply in zip(_DILATIONS, self.norms, self.filters, strict=True):
            with_outside = nn.functional.pad(norm(x), (0, 0, 0, 1))  # (N + 1, dim)
            window = with_outside.index_select(0, packing.neighbours((-d, 0, d)).flatten())
            x = x + apply(window.view(len(x), -1)).relu()
        return self.leave(x).tanh()

"""Two recurrent networks, one for each direction. The second reads the mirrored sentence."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..memory import parameter
from ..trellis import Packing


class SigmoidRNN(nn.Module):
    """Equation 42. M and M' are stacked, and split into the parts that multiply 1, h and w."""

    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        self.by_word = parameter(2, inputs, dim, std=2 * inputs**-0.5)
        self.by_state = parameter(2, dim, dim)
        self.bias = parameter(2, 1, dim)
        for matrix in self.by_state:  # a rotation keeps the past alive, which counting and long memory need
            nn.init.orthogonal_(matrix.data)

    def weights(self) -> tuple[Tensor, Tensor, Tensor]:
        """The three parts. What is learned are the weights on 4 (h - ½), which is centred and undoes σ's slope of ¼."""
        return self.bias - 2 * self.by_state.sum(1, keepdim=True), 4 * self.by_state, self.by_word

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        bias, by_state, by_word = self.weights()
        both = torch.stack([words, words.index_select(0, packing.mirror)])  # (2, N, inputs)
        states = [both.new_zeros(2, packing.width, bias.shape[2])]
        # h_j = σ(M [1; h_{j-1}; w_j])
        for step in torch.baddbmm(bias, both, by_word).split(packing.sizes, 1):
            states.append(torch.baddbmm(step, states[-1][:, : step.shape[1]], by_state).sigmoid())
        left, right = torch.cat(states, 1)[:, packing.width :]
        return torch.cat([left, right.index_select(0, packing.mirror)], 1)


class LSTM(nn.Module):
    """torch's fused LSTM is much faster on padded input than on packed. Padding comes last, so it is never read."""

    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        self.left, self.right = nn.LSTM(inputs, dim), nn.LSTM(inputs, dim)

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        left = packing.unpad(self.left(packing.pad(words))[0])
        right = packing.unpad(self.right(packing.pad(words.index_select(0, packing.mirror)))[0])
        return torch.cat([left, right.index_select(0, packing.mirror)], 1)

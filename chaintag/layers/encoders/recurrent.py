"""Two recurrent networks, one for each direction. The second reads the mirrored sentence."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from chaintag.hardware.devices import rough_products
from chaintag.layers.parameters import parameter
from chaintag.trellis import Packing

_NARROWEST_FOR_BFLOAT16 = 64  # below this, converting costs more than it saves


class SigmoidRNN(nn.Module):
    """The biRNN of equation 42. M and M' are stacked, and split into the parts that multiply 1, h and w."""

    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        self.by_word = parameter(2, inputs, dim, std=2 * inputs**-0.5)
        self.by_state = parameter(2, dim, dim)
        self.bias = parameter(2, 1, dim)
        for matrix in self.by_state:
            matrix.data.copy_(_delay_line(dim))

    def weights(self) -> tuple[Tensor, Tensor, Tensor]:
        """The parts of M that multiply 1, h and w.

        What is learned are the weights on 4 (h - ½), which is centred and undoes σ's slope of ¼.
        """
        bias = self.bias - 2 * self.by_state.sum(1, keepdim=True)
        return bias, 4 * self.by_state, self.by_word

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        bias, by_state, by_word = self.weights()
        both = torch.stack([words, words.index_select(0, packing.mirror)])  # (2, N, inputs)
        states = [both.new_zeros(2, packing.width, bias.shape[2])]
        # h_j = σ(M [1; h_{j-1}; w_j])
        for from_word in torch.baddbmm(bias, both, by_word).split(packing.sizes, 1):
            previous = states[-1][:, : from_word.shape[1]]  # of the sentences that go on
            states.append(torch.baddbmm(from_word, previous, by_state).sigmoid())
        left, right = torch.cat(states, 1)[:, packing.width :]
        return torch.cat([left, right.index_select(0, packing.mirror)], 1)


def _delay_line(dim: int) -> Tensor:
    """A rotation that passes each of `dim` random directions on to the next, and the last, negated, to the first.

    It keeps the past alive, and turns at evenly spread rates, none of them 0. A random rotation may
    barely turn, and then a small network never learns to count.
    """
    shift = torch.eye(dim).roll(1, 0)
    shift[0] *= -1
    basis = nn.init.orthogonal_(torch.empty(dim, dim))
    return basis @ shift @ basis.T


class LSTM(nn.Module):
    """A BiLSTM on padded input, where torch's is much faster than on packed. Padding comes last, so is never read."""

    def __init__(self, inputs: int, dim: int) -> None:
        super().__init__()
        self.left = nn.LSTM(inputs, dim)
        self.right = nn.LSTM(inputs, dim)

    def forward(self, words: Tensor, packing: Packing) -> Tensor:
        left = self._run(self.left, words, packing)
        mirrored_right = self._run(self.right, words.index_select(0, packing.mirror), packing)
        return torch.cat([left, mirrored_right.index_select(0, packing.mirror)], 1)

    def _run(self, lstm: nn.LSTM, words: Tensor, packing: Packing) -> Tensor:
        # cuDNN refuses a backward pass in eval mode. An LSTM with no dropout is otherwise the same in both.
        lstm.train(torch.is_grad_enabled())
        is_slow = words.is_cpu and lstm.hidden_size >= _NARROWEST_FOR_BFLOAT16
        with rough_products(words.device, self.training and is_slow):
            states, _ = lstm(packing.pad(words))
        return packing.unpad(states).to(words.dtype)

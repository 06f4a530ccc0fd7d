"""Encoders of words in context. Each maps packed rows (N, inputs) to (N, 2 * dim).

The recurrent ones give what was read from the left, through the token, and then from the right.
"""

from collections.abc import Callable

from torch import nn

from chaintag.layers.encoders.attention import Attention
from chaintag.layers.encoders.characters import Characters
from chaintag.layers.encoders.convolution import Convolution
from chaintag.layers.encoders.pairing import paired_scores
from chaintag.layers.encoders.recurrent import LSTM, SigmoidRNN

__all__ = ["ENCODERS", "Characters", "SigmoidRNN", "paired_scores"]

ENCODERS: dict[str, Callable[[int, int], nn.Module]] = {
    "rnn": SigmoidRNN,
    "lstm": LSTM,
    "cnn": Convolution,
    "attention": Attention,
}

"""Encoders of words in context. Each maps packed rows (N, inputs) to (N, 2 * dim).

The recurrent ones give what was read from the left, through the token, and then from the right.
"""

from collections.abc import Callable

from torch import nn

from .attention import Attention
from .characters import Characters
from .convolution import Convolution
from .pairing import paired_scores
from .recurrent import LSTM, SigmoidRNN

__all__ = ["ENCODERS", "Characters", "paired_scores"]

ENCODERS: dict[str, Callable[[int, int], nn.Module]] = {
    "rnn": SigmoidRNN,
    "lstm": LSTM,
    "cnn": Convolution,
    "attention": Attention,
}

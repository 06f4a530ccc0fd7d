"""All the loops, under one name."""

from chaintag.compiled.features import cut_words, find_keys, token_scores, type_scores
from chaintag.compiled.gradients import adagrad_rows, adam_rows, sums_by_row
from chaintag.compiled.jit import shared_out
from chaintag.compiled.pairing import paired_gradients, paired_scores
from chaintag.compiled.trellis import forward_backward, viterbi

__all__ = [
    "adagrad_rows",
    "adam_rows",
    "cut_words",
    "find_keys",
    "forward_backward",
    "paired_gradients",
    "paired_scores",
    "shared_out",
    "sums_by_row",
    "token_scores",
    "type_scores",
    "viterbi",
]

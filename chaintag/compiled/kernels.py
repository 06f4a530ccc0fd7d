"""Every kernel, in the one module that a `Job` hands out as `kernels`."""

from chaintag.compiled.features import (
    cut_words,
    find_keys,
    number_words,
    replace_kin,
    token_scores,
    type_scores,
    types_at,
    write_lines,
)
from chaintag.compiled.gradients import (
    adagrad_rows,
    adam_rows,
    add_to_rows,
    paired_gradients,
    paired_scores,
    sum_rows,
    sums_by_row,
)
from chaintag.compiled.jit import discard_damaged_cache
from chaintag.compiled.trellis import forward_backward, forward_backward_by_token, path_counts, path_scores, viterbi

__all__ = [
    "adagrad_rows",
    "adam_rows",
    "add_to_rows",
    "cut_words",
    "discard_damaged_cache",
    "find_keys",
    "forward_backward",
    "forward_backward_by_token",
    "number_words",
    "paired_gradients",
    "paired_scores",
    "path_counts",
    "path_scores",
    "replace_kin",
    "sum_rows",
    "sums_by_row",
    "token_scores",
    "type_scores",
    "types_at",
    "viterbi",
    "write_lines",
]

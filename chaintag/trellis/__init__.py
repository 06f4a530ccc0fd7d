"""All inference. A model turns a batch into log-potentials, and these functions do the rest.

Shapes: B sentences, N tokens in all, K tags. A value per sentence is in the caller's order; a value
per token is in the order of `Packing`. In a tensor of tags, -1 means none.
"""

from .decoders import nbest, posterior, sample, viterbi
from .packing import Packing
from .potentials import Chain, Potentials, SecondOrder, disagreeing, forbid, restrict
from .sums import log_z, marginals

__all__ = [
    "Chain",
    "Packing",
    "Potentials",
    "SecondOrder",
    "disagreeing",
    "forbid",
    "log_z",
    "marginals",
    "nbest",
    "posterior",
    "restrict",
    "sample",
    "viterbi",
]

"""All inference. A model turns a batch into log-potentials, and these functions do the rest.

Read plain.py first: it has the same algorithms for one sentence, as simple loops.

Shapes: B sentences, N tokens in all, K tags. A value per sentence is in the caller's order; a value
per token is in the order of `Packing`.
"""

from chaintag.corpora.tags import BOUNDARY, NO_TAG, to_bordered
from chaintag.trellis.decoders import nbest, posterior, sample, viterbi
from chaintag.trellis.forward_backward import log_z, marginals
from chaintag.trellis.packing import Packing
from chaintag.trellis.potentials import Chain, Potentials, SecondOrder, forbid, restrict, shortlist, wrong_tag_scores

__all__ = [
    "BOUNDARY",
    "NO_TAG",
    "Chain",
    "Packing",
    "Potentials",
    "SecondOrder",
    "forbid",
    "log_z",
    "marginals",
    "nbest",
    "posterior",
    "restrict",
    "sample",
    "shortlist",
    "to_bordered",
    "viterbi",
    "wrong_tag_scores",
]

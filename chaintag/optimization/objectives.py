"""What training minimises: (potentials, given tags (N,), cost of a wrong tag) -> each sentence's loss (B,).

Missing tags are summed or maximised out, so tagged, partly tagged and raw sentences share a formula.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from chaintag.trellis import NO_TAG, Potentials, for_wrong_tags, log_z, restrict, shortlist, viterbi


def likelihood(potentials: Potentials, tags: Tensor, cost: float = 0.0) -> Tensor:
    """-log p(t, w), or -log p(w) for a raw sentence (equations 1, 3 and 13)."""
    return -log_z(potentials, tags)


def conditional(potentials: Potentials, tags: Tensor, cost: float = 0.0) -> Tensor:
    """-log p(t | w) (equations 34 and 37). With a cost, the softmax-margin loss."""
    rivals = shortlist(_with_cost(potentials, tags, cost), keep=tags).potentials
    return log_z(rivals) - log_z(potentials, tags)


def perceptron(potentials: Potentials, tags: Tensor, cost: float = 0.0) -> Tensor:
    """max_t' score(t') - score(t). Its gradient is the structured perceptron's update."""
    return _hinge(potentials, potentials, tags)


def svm(potentials: Potentials, tags: Tensor, cost: float = 0.0) -> Tensor:
    """max_t' [score(t') + Hamming(t, t')] - score(t), the structured SVM's loss."""
    return _hinge(potentials, _with_cost(potentials, tags, 1.0), tags)


def _hinge(potentials: Potentials, rivals: Potentials, tags: Tensor) -> Tensor:
    if (tags == NO_TAG).any():
        tags = viterbi(restrict(potentials, tags))
    # Given every tag, log Z is the score of that one tagging.
    return log_z(rivals, viterbi(rivals)) - log_z(potentials, tags)


def _with_cost(potentials: Potentials, tags: Tensor, cost: float) -> Potentials:
    if not cost:
        return potentials
    return replace(potentials, unary=potentials.unary + for_wrong_tags(potentials, tags, cost))


OBJECTIVES: dict[str, Callable[[Potentials, Tensor, float], Tensor]] = {
    "likelihood": likelihood,
    "conditional": conditional,
    "perceptron": perceptron,
    "svm": svm,
}

"""What training minimises: (potentials, τ) -> each sentence's loss (B,).

τ is the tags that the data leaves possible for each token: its own, a set of them, or all. Whatever it leaves open is
summed or maximised out, so tagged, partly tagged and raw sentences share a formula.
"""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from chaintag.corpora.tags import is_one_tagging
from chaintag.trellis import Potentials, log_z, restrict, shortlist, viterbi, wrong_tag_scores


def likelihood(potentials: Potentials, tau: Tensor) -> Tensor:
    """-log p(t, w), or -log p(w) for a raw sentence (equations 1, 3 and 13)."""
    return -log_z(potentials, tau)


def conditional(potentials: Potentials, tau: Tensor) -> Tensor:
    """-log p(t | w) (equations 34 and 37)."""
    rivals = shortlist(potentials, keep=tau).potentials
    return log_z(rivals) - log_z(potentials, tau)


def perceptron(potentials: Potentials, tau: Tensor) -> Tensor:
    """max_t' score(t') - score(t). Its gradient is the structured perceptron's update."""
    return _hinge(potentials, potentials, tau)


def svm(potentials: Potentials, tau: Tensor) -> Tensor:
    """max_t' [score(t') + Hamming(t, t')] - score(t), the structured SVM's loss."""
    return _hinge(potentials, with_cost(potentials, tau, 1.0), tau)


HINGE_LOSSES = {"perceptron": perceptron, "svm": svm}


def with_cost(potentials: Potentials, tau: Tensor, cost: float) -> Potentials:
    """The potentials with `cost` added for each wrong tag, which the right tagging must then outscore."""
    if not cost:
        return potentials
    return replace(potentials, unary=potentials.unary + wrong_tag_scores(potentials, tau, cost))


def _hinge(potentials: Potentials, rivals: Potentials, tau: Tensor) -> Tensor:
    """The score of the best tagging under `rivals`, less that of the best tagging that τ allows."""
    gold = tau if is_one_tagging(tau) else viterbi(restrict(potentials, tau))
    # Given every tag, log Z is the score of that one tagging.
    return log_z(rivals, viterbi(rivals)) - log_z(potentials, gold)

"""The linear-chain conditional random field, with potentials that do not depend on position (section G.2).

It differs from hmm.py in two ways: its scores need not be probabilities, and its likelihood is conditional.
Forward, Viterbi and posterior decoding are shared by all models: read them in chaintag/trellis/plain.py.

Shapes: a batch has B sentences with N tokens in all. There are K tags. A *bordered* table of transitions is
(K + 1, K + 1): its row 0 is BOS, and its column 0 is EOS.
"""

from __future__ import annotations

from importlib.util import find_spec

if not find_spec("chaintag"):
    raise SystemExit("crf.py needs the chaintag package: copy the folder chaintag/ beside it, or pip install it")

from torch import Tensor

from chaintag.batches import Batch
from chaintag.models.awesome_crf import AwesomeCRF
from chaintag.models.base_crf import BaseCRF
from chaintag.optimization.config import TrainConfig
from chaintag.trellis import Potentials, log_z

__all__ = ["CRF", "AwesomeCRF", "ConditionalRandomField"]


class ConditionalRandomField(BaseCRF):
    """p(t | w) ∝ Π φ_A(t_{i-1}, t_i) φ_B(t_i, w_i), where φ_A = exp W^A and φ_B = exp W^B  (equations 38 and 40)."""

    kind = "crf"
    train_config = TrainConfig(lr=4.0, average=2, decay=1.0, rounds=20, patience=5)  # training's defaults

    def build_layers(self) -> None:
        """Make the parameters. Any layer or `nn.Parameter` that is set here is trained and saved."""
        k = len(self.counts.tags)
        self.transitions = self.new_transitions()  # W^A
        self.words = self.new_word_attributes(k)  # W^B = Θ Eᵀ  (equation 18)

    def potentials(self, batch: Batch) -> Potentials:
        """The log-potentials on the arcs of each sentence's trellis."""
        transitions = self.transitions()  # bordered: log φ_A(s, t) at [s, t]
        emissions = self.emission_scores(batch)  # (N, K) log φ_B(t, w_i), from `self.words`
        return self.chain(batch, emissions, transitions)

    def log_likelihood(self, potentials: Potentials, tau: Tensor) -> Tensor:
        """(B,) log p(t | w), which SGD maximises (equations 34 and 37). Missing tags are summed over."""
        log_normalizer = log_z(potentials)  # log Z(w): the forward algorithm, over all taggings
        log_numerator = log_z(potentials, tau)  # log p̃(t, w): the same, over those that `tau` allows
        return log_numerator - log_normalizer


CRF = ConditionalRandomField

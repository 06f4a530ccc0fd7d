"""A trainable model's inference, which runs its own potentials on the trellis, and its export as a frozen model."""

from __future__ import annotations

import torch

from chaintag.core.decoding import decode
from chaintag.core.model import Model
from chaintag.core.probability import total_log_prob
from chaintag.corpora.text import Text
from chaintag.frozen.column import FrozenColumn
from chaintag.frozen.models import frozen_class
from chaintag.frozen.parameters import Parameters
from chaintag.tagging.choices import Decoding
from chaintag.tagging.results import Tagging


class InferringModel(Model):
    def tagging_of(self, text: Text, how: Decoding) -> Tagging:
        return decode(self, text, how)

    def log_prob_of(self, text: Text) -> float:
        return total_log_prob(self, text)

    def frozen(self) -> FrozenColumn | None:
        cls = frozen_class(self.kind, self.settings)
        if not cls or self.custom_code or any(each.dtype != torch.float32 for each in self.network.parameters()):
            return None
        self.take_in_edits()
        arrays = {name: tensor.cpu().numpy().copy() for name, tensor in self.network.state_dict().items()}
        return cls(self, Parameters(arrays))

"""Who does a trainable model's inference: a frozen copy of it where there can be one, and otherwise the trellis."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from chaintag.compiled import Job
from chaintag.core.decoding import decode
from chaintag.core.model import Model
from chaintag.core.probability import total_log_prob
from chaintag.corpora.text import Text
from chaintag.frozen.column import FrozenColumn
from chaintag.frozen.models import frozen_class
from chaintag.frozen.parameters import Parameters
from chaintag.hardware.devices import CPU
from chaintag.runtime import processes
from chaintag.tagging.choices import Decoding
from chaintag.tagging.results import Tagging


class _Snapshot(NamedTuple):
    """A frozen copy, and what tells whether the parameters have changed since."""

    model: FrozenColumn | None
    tensors: list[Tensor]
    versions: list[int]  # torch counts the changes made to a tensor in place

    @property
    def is_current(self) -> bool:
        return [tensor._version for tensor in self.tensors] == self.versions


class InferringModel(Model):
    _snapshot: _Snapshot | None = None

    def tagging_of(self, text: Text, how: Decoding) -> Tagging:
        frozen = None if how.needs_torch else self.quicker_copy()
        return frozen.tagging_of(text, how) if frozen else decode(self, text, how)

    def log_prob_of(self, text: Text) -> float:
        frozen = self.quicker_copy()
        return frozen.log_prob_of(text) if frozen else total_log_prob(self, text)

    def quicker_copy(self) -> FrozenColumn | None:
        """The frozen copy, unless the model is in training, is on a GPU, or shares its work with other processes."""
        is_in_training = self.job.is_settled
        return None if is_in_training or self.device != CPU or processes.size() > 1 else self.frozen()

    def frozen(self) -> FrozenColumn | None:
        self.take_in_edits()
        snapshot = self._snapshot
        if not (snapshot and snapshot.is_current):
            snapshot = self._snapshot = self._take_snapshot()
        return snapshot.model

    def start(self, job: Job) -> None:
        super().start(job)
        self._snapshot = None  # training also changes parameters in ways that torch does not count

    def _take_snapshot(self) -> _Snapshot:
        cls = frozen_class(self.kind, self.settings)
        is_ours = "kind" in vars(type(self))  # a user's subclass may score in its own way
        if not (cls and is_ours) or any(parameter.dtype != torch.float32 for parameter in self.network.parameters()):
            return _Snapshot(None, [], [])
        tensors = self.network.state_dict(keep_vars=True)
        versions = [tensor._version for tensor in tensors.values()]
        arrays = {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}
        return _Snapshot(cls(self, Parameters(arrays)), list(tensors.values()), versions)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_snapshot": None}

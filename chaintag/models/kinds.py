"""Finding a model's class from its kind, the name that it has in a model file."""

from __future__ import annotations

from typing import Any

from chaintag.errors import ChaintagError
from chaintag.models.awesome_crf import AwesomeCRF
from chaintag.models.awesome_hmm import AwesomeHMM
from chaintag.models.awesome_neural import AwesomeNeuralCRF
from chaintag.models.baseline import Baseline
from chaintag.models.induced_hmm import InducedHMM
from chaintag.models.pretrained import PretrainedCRF
from chaintag.models.tagger import KINDS_DEFINED
from chaintag.runtime import starter

_HANDOUTS = {  # kind: (top-level module, class)
    "hmm": ("hmm", "HiddenMarkovModel"),
    "crf": ("crf", "ConditionalRandomField"),
    "neural": ("crf_neural", "ConditionalRandomFieldNeural"),
}
_OTHERS = {cls.kind: cls for cls in (Baseline, AwesomeHMM, AwesomeCRF, AwesomeNeuralCRF, PretrainedCRF)}


def model_class(kind: str, states: int | None = None) -> Any:
    """The class of this kind. An HMM that has `states` induces its tags."""
    if kind == "hmm" and states:
        return InducedHMM
    if kind in _HANDOUTS:
        return starter.get(*_HANDOUTS[kind])
    if cls := _OTHERS.get(kind) or KINDS_DEFINED.get(kind):
        return cls
    raise ChaintagError(f"there is no kind of model {kind!r}; the kinds are {', '.join([*_HANDOUTS, *_OTHERS])}")

"""Finding a model's class from its kind, the name that it has in a model file."""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from chaintag.core.model_file import SEVERAL
from chaintag.errors import ChaintagError
from chaintag.runtime import starter

# kind: (module, class). They are imported by name, since they all build on `Tagger`, which loads any of them.
_HANDOUTS = {
    "hmm": ("hmm", "HiddenMarkovModel"),
    "crf": ("crf", "ConditionalRandomField"),
    "neural": ("crf_neural", "ConditionalRandomFieldNeural"),
}
_OTHERS = {
    "baseline": ("baseline", "Baseline"),
    "hmm-awesome": ("awesome_hmm", "AwesomeHMM"),
    "crf-awesome": ("awesome_crf", "AwesomeCRF"),
    "neural-awesome": ("awesome_neural", "AwesomeNeuralCRF"),
    "pretrained": ("pretrained", "PretrainedCRF"),
}
_defined: dict[str, Any] = {}


def register(cls: Any) -> None:
    """So that a model whose class is in someone's own script can be loaded there."""
    _defined[cls.kind] = cls


def model_class(kind: str, settings: Mapping[str, Any] = {}) -> Any:
    if kind == "hmm" and settings.get("states"):
        return starter.get("hmm", "InducedHMM")
    if kind == SEVERAL:
        return import_module("chaintag.models.annotator").Annotator
    if kind in _HANDOUTS:
        return starter.get(*_HANDOUTS[kind])
    if kind in _OTHERS:
        module, name = _OTHERS[kind]
        return getattr(import_module(f"chaintag.models.{module}"), name)
    if kind in _defined:
        return _defined[kind]
    raise ChaintagError(f"there is no kind of model {kind!r}; the kinds are {', '.join([*_HANDOUTS, *_OTHERS])}")

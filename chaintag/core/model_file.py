"""A model as the content of a file. docs/formats.md lists the keys."""

from __future__ import annotations

import io
import json
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, TypeVar

from torch import Tensor

from chaintag.core.migrations import migrate
from chaintag.core.model import Model
from chaintag.core.state import State
from chaintag.errors import ChaintagError
from chaintag.layers.features.gazetteer import Gazetteer
from chaintag.layers.lexicon import Lexicon
from chaintag.runtime import archive, files
from chaintag.runtime.extras import MissingExtra
from chaintag.runtime.files import StrPath
from chaintag.runtime.parameters import load_any_shape
from integerize import Integerizer

M = TypeVar("M", bound=Model)
FindClass = Callable[[str, dict[str, Any]], Callable[..., M]]  # for a kind and its settings

_IN_MEMORY = "the pickled model"
_SIGNS_OF_DAMAGE = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def serialised(model: Model) -> io.BytesIO:
    return archive.serialised(_content(model))


def save(model: Model, path: StrPath) -> None:
    files.write(path, serialised(model))


def save_checkpoint(model: Model, path: StrPath, best_parameters: dict[str, Tensor], run: dict[str, Any]) -> None:
    """A model file of the best parameters so far, which also holds what it takes to go on."""
    files.write(path, archive.serialised(_content(model) | {"parameters": best_parameters, "run": run}))


def load(path: StrPath, find_class: FindClass[M]) -> M:
    """On the CPU."""
    return _model(archive.load(path), path, find_class)


def deserialised(saved: bytes, find_class: FindClass[M]) -> M:
    return _model(archive.read(io.BytesIO(saved), _IN_MEMORY), _IN_MEMORY, find_class)


def _model(content: dict[str, Any], path: StrPath, find_class: FindClass[M]) -> M:
    try:
        migrate(content)
        return _restore(content, find_class(content["kind"], content["settings"]))
    except MissingExtra:
        raise
    except _SIGNS_OF_DAMAGE as error:
        cause = error if isinstance(error, ChaintagError) else type(error).__name__
        raise ChaintagError(f"{path} is damaged: its parts do not make a model ({cause})") from error


def _content(model: Model) -> dict[str, Any]:
    model.take_in_edits()
    return {
        "kind": model.kind,
        "settings": asdict(model.settings),
        "tagset": list(model.tagset),
        "vocab": json.dumps(list(model.vocab)),  # one string loads much faster than a list of them
        "lexicon": model.lexicon.state() if model.lexicon else None,
        "gazetteers": [(gazetteer.label, gazetteer.names) for gazetteer in model.gazetteers],
        "census": model.counts.state(),
        "parameters": dict(model.network.state_dict()),
        "state": model.state.plain(),
        "assets": model.assets(),
    }


def _restore(content: dict[str, Any], model_class: Callable[..., M]) -> M:
    tagset = Integerizer(content["tagset"])
    vocab = Integerizer(json.loads(content["vocab"]))
    lexicon = Lexicon.restore(content["lexicon"]) if content["lexicon"] else None
    extras = {"assets": content["assets"], "gazetteer": [Gazetteer(*saved) for saved in content["gazetteers"]]}
    model = model_class(
        tagset, vocab, lexicon, **content["settings"], **{name: value for name, value in extras.items() if value}
    )
    model.counts.restore(content["census"])
    load_any_shape(model.network, content["parameters"])
    model.state = State.from_plain(content["state"])
    model.interrupted_run = content.get("run")
    return model

"""A model as the content of a file. docs/formats.md lists the keys."""

from __future__ import annotations

import io
import json
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from chaintag.core import file_writing
from chaintag.core.migrations import migrate
from chaintag.core.model import Model
from chaintag.core.multi_model import PLAIN, MultiModel
from chaintag.core.settings import Settings
from chaintag.core.state import State
from chaintag.corpora.text import Layout
from chaintag.errors import ChaintagError
from chaintag.layers.features.gazetteer import Gazetteer
from chaintag.layers.lexicon import Lexicon
from chaintag.runtime import archive, files
from chaintag.runtime.extras import MissingExtra
from chaintag.runtime.files import StrPath
from chaintag.runtime.parameters import load_any_shape
from integerize import Integerizer

FindClass = Callable[[str, dict[str, Any]], Any]  # for a kind and its settings
Saveable = Model | MultiModel

SEVERAL = "annotator"  # the kind of a file that holds a MultiModel

_IN_MEMORY = "the pickled model"
_SIGNS_OF_DAMAGE = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def serialised(model: Saveable) -> io.BytesIO:
    return file_writing.compressed(_content(model))


def save(model: Saveable, path: StrPath) -> None:
    files.write(path, serialised(model))


def save_checkpoint(model: Saveable, path: StrPath, best_parameters: dict[str, Tensor], run: dict[str, Any]) -> None:
    """A model file of the best parameters so far, which also holds what it takes to go on."""
    with files.replacing(path) as stream:
        file_writing.write_whole(_content(model) | {"parameters": best_parameters, "run": run}, stream)


def load(path: StrPath, find_class: FindClass) -> Any:
    """On the CPU."""
    return _model(archive.load(path), path, find_class)


def deserialised(saved: bytes, find_class: FindClass) -> Any:
    return _model(archive.read(io.BytesIO(saved), _IN_MEMORY), _IN_MEMORY, find_class)


def _model(content: dict[str, Any], path: StrPath, find_class: FindClass) -> Any:
    try:
        migrate(content)
        model = _restore_several(content, find_class) if content["kind"] == SEVERAL else _restore(content, find_class)
        load_any_shape(model.network, _with_tensors(content["parameters"]))
        for each in MultiModel.of(model).models.values():
            each.after_loading()
        model.interrupted_run = _with_tensors(content.get("run"))
        return model
    except MissingExtra:
        raise
    except _SIGNS_OF_DAMAGE as error:
        cause = error if isinstance(error, ChaintagError) else type(error).__name__
        raise ChaintagError(f"{path} is damaged: its parts do not make a model ({cause})") from error


def _with_tensors(value: Any) -> Any:
    """The value, with a tensor in place of each array in it."""
    if isinstance(value, dict):
        return {key: _with_tensors(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_tensors, value))
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value


def _content(model: Saveable) -> dict[str, Any]:
    multi = MultiModel.of(model)
    columns = {name: _description(each) for name, each in multi.models.items()}
    parameters = {"parameters": dict(multi.network.state_dict())}
    if multi.is_plain:
        return columns[PLAIN] | parameters
    return parameters | {
        "kind": SEVERAL,
        "columns": multi.columns,
        "models": columns,
        "combinations": multi.agreement.met,
        "lemmatiser": multi.lemmatiser.state() if multi.lemmatiser else None,
        "lemma_layout": multi.lemma_layout._asdict(),
    }


def _description(model: Model) -> dict[str, Any]:
    """All but its parameters."""
    model.take_in_edits()
    return {
        "kind": model.kind,
        "settings": asdict(model.settings),
        "tagset": list(model.tagset),
        "vocab": json.dumps(list(model.vocab)),  # one string loads much faster than a list of them
        "lexicon": model.lexicon.state() if model.lexicon else None,
        "gazetteers": [(gazetteer.label, gazetteer.names) for gazetteer in model.gazetteers],
        "census": model.counts.state(),
        "state": model.state.plain(),
        "assets": model.assets(),
    }


def _restore(content: dict[str, Any], find_class: FindClass, leader: Model | None = None) -> Model:
    tagset = Integerizer(content["tagset"])
    vocab = Integerizer(json.loads(content["vocab"]))
    lexicon = Lexicon.restore(content["lexicon"]) if content["lexicon"] else None
    gazetteers = [Gazetteer(*saved) for saved in content["gazetteers"]]
    settings = asdict(Settings(**content["settings"]))  # any other keyword might name a file, or an encoder to fetch
    cls = find_class(content["kind"], settings)
    extras = {"assets": dict(content["assets"])} if "pretrained" in cls.accepts else {}
    model = cls(tagset, vocab, lexicon, gazetteer=gazetteers, leader=leader, **settings, **extras)
    model.counts.restore(content["census"])
    model.state = State.from_plain(content["state"])
    return model


def _restore_several(content: dict[str, Any], find_class: FindClass) -> MultiModel:
    models: dict[str, Model] = {}
    for name, description in content["models"].items():
        models[name] = _restore(description, find_class, leader=next(iter(models.values()), None))
    multi = find_class(SEVERAL, {})(content["columns"], models)
    multi.agreement.met = content["combinations"]
    multi.lemma_layout = Layout(**content["lemma_layout"])
    if multi.lemmatiser:
        multi.lemmatiser.restore(_with_tensors(content["lemmatiser"]))
    return multi

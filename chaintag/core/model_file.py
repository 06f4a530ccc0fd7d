"""Saving a trainable model, and building one from its file. docs/formats.md lists the keys."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from chaintag.core import file_writing
from chaintag.core.inference import InferringModel
from chaintag.core.model import Model
from chaintag.core.multi_model import MultiModel
from chaintag.corpora.layout import Layout
from chaintag.frozen.tokenizer import Tokenizer
from chaintag.layers.lexicon import Lexicon
from chaintag.layers.parameters import load_any_shape
from chaintag.runtime import files
from chaintag.runtime.files import StrPath
from chaintag.tagging.content import SEVERAL, Content, ModelFile, restored, settings_in
from chaintag.tagging.table_model import PLAIN

FindClass = Callable[[str, int | None], Any]  # for a kind, and any number of states to induce


def write(model: MultiModel, stream: BinaryIO) -> None:
    file_writing.write(_content(model), stream)


def save(model: MultiModel, path: StrPath) -> None:
    with files.replacing(path) as stream:
        write(model, stream)


def save_checkpoint(model: MultiModel, path: StrPath, best_parameters: dict[str, Tensor], run: dict[str, Any]) -> None:
    """Write a model file of the best parameters so far, which also holds what it takes to go on."""
    content = _content(model)
    content["parameters"] |= best_parameters  # which leave out the frozen ones
    with files.replacing(path) as stream:
        file_writing.write(content | {"run": run}, stream, compress=False)


def trainable_model(saved: ModelFile, find_class: FindClass) -> MultiModel:
    """The file's model, on the CPU."""
    content = saved.content
    with saved.blamed():
        models: dict[str, InferringModel] = {}
        for name, description in saved.descriptions.items():
            models[name] = _column_model(description, find_class, leader=next(iter(models.values()), None))
        multi = MultiModel(saved.columns, models)
        multi.tokenizer = content["tokenizer"] and Tokenizer.restore(content["tokenizer"])
        load_any_shape(multi.network, _with_tensors(content["parameters"]))
        for model in models.values():
            model.after_loading()
            model.interrupted_run = _with_tensors(content.get("run"))
        if not multi.is_plain:
            multi.agreement.met = content["combinations"]
        if multi.lemmatiser:
            multi.lemmatiser.layout = Layout.from_plain(content["lemma_layout"])
            multi.lemmatiser.restore(_with_tensors(content["lemmatiser"]))
        return multi


def _column_model(description: Content, find_class: FindClass, leader: Model | None) -> InferringModel:
    settings = settings_in(description)
    cls = find_class(description["kind"], settings.states)
    lexicon = Lexicon.restore(description["lexicon"]) if description["lexicon"] else None
    keywords = asdict(settings) | {"leader": leader}
    if "pretrained" in cls.accepts:
        keywords["assets"] = dict(description["assets"])
    return restored(description, lambda tagset, vocab, names: cls(tagset, vocab, lexicon, gazetteer=names, **keywords))


def _with_tensors(value: Any) -> Any:
    """The value, with a tensor in place of each array in it."""
    if isinstance(value, dict):
        return {key: _with_tensors(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_tensors, value))
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value


def _content(multi: MultiModel) -> Content:
    columns = {name: _description(each) for name, each in multi.models.items()}
    shared = {"parameters": dict(multi.network.state_dict()), "tokenizer": multi.tokenizer and multi.tokenizer.state()}
    if multi.is_plain:
        return columns[PLAIN] | shared
    return shared | {
        "kind": SEVERAL,
        "columns": multi.columns,
        "models": columns,
        "combinations": multi.agreement.met,
        "lemmatiser": multi.lemmatiser.state() if multi.lemmatiser else None,
        "lemma_layout": (multi.lemmatiser.layout if multi.lemmatiser else Layout())._asdict(),
    }


def _description(model: Model) -> Content:
    """All that a file holds of one column's model but its parameters."""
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

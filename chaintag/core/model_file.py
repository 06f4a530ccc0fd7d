"""Saving a trainable model, and building one from its file. docs/formats.md lists the keys."""

from __future__ import annotations

import io
import json
import logging
import os
from collections.abc import Callable
from dataclasses import asdict
from itertools import islice
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from chaintag.core import file_writing
from chaintag.core.attributes import packed_attributes, unpacked_attributes, unsaved_attributes
from chaintag.core.model import Model
from chaintag.core.multi_model import MultiModel, SeenFile
from chaintag.corpora.layout import Layout
from chaintag.errors import MissingCode
from chaintag.features.gazetteer import Gazetteer
from chaintag.frozen.tokenizer import Tokenizer
from chaintag.layers.lexicon import Lexicon
from chaintag.layers.parameters import load_any_shape
from chaintag.runtime import files
from chaintag.runtime.archive import VERSION
from chaintag.runtime.files import StrPath
from chaintag.tagging.content import SEVERAL, Content, ModelFile, restored, settings_in
from chaintag.tagging.table_model import PLAIN
from integerize import Integerizer

log = logging.getLogger(__name__)


def write(model: MultiModel, stream: BinaryIO) -> None:
    for each in model.models.values():
        if lost := unsaved_attributes(each):
            log.warning(
                f"The model file leaves out self.{', self.'.join(lost)}, since it holds only layers and plain data; "
                "set such attributes in build_layers, which runs again when the model is loaded"
            )
    file_writing.write_content(_content(model), stream)


def as_bytes(model: MultiModel, compress: bool) -> bytes:
    """The model's file, as a pickle holds it."""
    stream = io.BytesIO()
    file_writing.write_content(_content(model), stream, compress)
    return stream.getvalue()


def as_saved(model: MultiModel) -> ModelFile:
    """The model's file as it would be read, with tensors in place of arrays."""
    return ModelFile("the model", _content(model) | {"version": VERSION})


def save_checkpoint(model: MultiModel, path: StrPath, best_parameters: dict[str, Tensor], run: dict[str, Any]) -> None:
    """Write a model file of the best parameters so far, which also holds what it takes to go on."""
    content = _content(model)
    content["parameters"] |= best_parameters  # which leave out the frozen ones
    with files.replacing(path) as stream:
        file_writing.write_content(content | {"run": run}, stream, compress=False)


def trainable_model(saved: ModelFile, find_class: Callable[[Content], Any]) -> MultiModel:
    """The file's model, on the CPU. `find_class` gives the class for each column's description."""
    content = saved.content
    with saved.blamed():
        models: dict[str, Model] = {}
        for name, description in saved.descriptions.items():
            leader = next(iter(models.values()), None)
            models[name] = _column_model(description, find_class(description), leader)
        multi = MultiModel(saved.columns, models)
        _check_code(saved, multi)
        if saved.version:
            multi.lead.files_seen = {os.path.realpath(saved.name): SeenFile(saved.version, was_loaded=True)}
        multi.runs = json.loads(content["runs"])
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


def _column_model(description: Content, cls: Any, leader: Model | None) -> Model:
    lexicon = Lexicon.restore(description["lexicon"]) if description["lexicon"] else None
    keywords = asdict(settings_in(description)) | {"leader": leader}
    if "pretrained" in cls.accepts:
        keywords["assets"] = dict(description["assets"])

    def build(tagset: Integerizer[str], vocab: Integerizer[str], gazetteers: list[Gazetteer]) -> Model:
        if description["attributes"] is None:  # an earlier format, which leaves them to the constructor
            return cls(tagset, vocab, lexicon, gazetteer=gazetteers, **keywords)
        # As in unpickling, a subclass's own constructor is not called, since its arguments could be anything.
        attributes = unpacked_attributes(description["attributes"])
        our_base = next(base for base in cls.__mro__ if base.__module__.startswith("chaintag.models."))
        model = cls.__new__(cls)
        vars(model).update(attributes)  # `build_layers` may need them,
        our_base.__init__(model, tagset, vocab, lexicon, gazetteer=gazetteers, **keywords)
        vars(model).update(attributes)  # and may have reset them
        return model

    return restored(description, build)


def _check_code(saved: ModelFile, multi: MultiModel) -> None:
    """Say so if the model was saved by the user's own code, or is opened by it, and the two do not fit."""
    for description in islice(saved.descriptions.values(), 1):
        edited = description["edited"]
        differing = sorted(saved.content["parameters"].keys() ^ multi.network.state_dict().keys())
        if differing and (edited or multi.lead.custom_code):
            raise MissingCode(
                f"{saved.name} was saved by other code than {type(multi.lead).__name__} has now, and only one of them "
                f"has the parameter {differing[0]}; go back to that code, or train anew with --fresh"
            )
        if edited and not multi.lead.edited_file:
            log.warning(f"{saved.name} was saved by an edited {edited}, and this one is not, so its tags may differ")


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
    shared["runs"] = json.dumps(multi.runs)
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
        "subclass": model.subclass_name,
        "edited": model.edited_file,
        "attributes": packed_attributes(model),
        "log_tables": model.tables_to_show(),
    }

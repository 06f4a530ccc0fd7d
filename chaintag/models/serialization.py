"""Saving a trainable model, and building one from its file. docs/formats.md lists the file's keys.

The content is written with `torch.save`, and archive.py reads it back.

Attributes that a user's own code has set on a model are saved too, so that a subclass comes back as it was. Those
that are plain data are pickled, and are read back by an unpickler that knows only containers and arrays.
"""

from __future__ import annotations

import collections
import inspect
import io
import json
import logging
import os
import pickle
from collections.abc import Callable
from dataclasses import asdict
from itertools import islice
from typing import Any, BinaryIO, cast

import numpy as np
import torch
from torch import Tensor, nn

from chaintag import archive, files, progress
from chaintag.archive import FORMAT, VERSION
from chaintag.corpora.metadata import Layout
from chaintag.errors import ChaintagError, MissingCode
from chaintag.features.gazetteer import Gazetteer
from chaintag.files import StrPath
from chaintag.inference.model_file import ANNOTATOR_KIND, Content, ModelFile, restore_model, settings_in
from chaintag.inference.pipeline import PLAIN
from chaintag.inference.tokenizer import LearnedTokenizer
from chaintag.layers.embeddings import Lexicon
from chaintag.layers.parameters import load_any_shape
from chaintag.models.base import Model
from chaintag.models.pipeline import SeenFile, TrainablePipeline
from integerize import Integerizer

log = logging.getLogger(__name__)

# The types that a user's attributes may hold, besides arrays and tensors
_PLAIN_TYPES = (bool, int, float, str, list, tuple, dict, set, frozenset)
_COLLECTIONS = (collections.Counter, collections.defaultdict, collections.OrderedDict)
_ALLOWED = {(each.__module__, each.__name__): each for each in (*_PLAIN_TYPES, *_COLLECTIONS)}

# Saving


def write(pipeline: TrainablePipeline, stream: BinaryIO) -> None:
    """Write the model's file, and warn of any attribute of the user's that the file cannot hold."""
    for model in pipeline.models.values():
        if lost := unsaved_attributes(model):
            log.warning(
                f"The model file leaves out self.{', self.'.join(lost)}, since it holds only layers and plain data; "
                "set such attributes in build_layers, which runs again when the model is loaded"
            )
    write_content(_content(pipeline), stream)


def as_bytes(pipeline: TrainablePipeline, compress: bool) -> bytes:
    """Return the bytes of the model's file, for a pickle to hold."""
    stream = io.BytesIO()
    write_content(_content(pipeline), stream, compress)
    return stream.getvalue()


def as_model_file(pipeline: TrainablePipeline) -> ModelFile:
    """Return the model's file as it would be read, but with tensors in place of arrays."""
    return ModelFile("the model", _content(pipeline) | {"version": VERSION})


def save_checkpoint(
    pipeline: TrainablePipeline, path: StrPath, best_parameters: dict[str, Tensor], run: dict[str, Any]
) -> None:
    """Write a model file of the best parameters so far, with the state of the `run` so that it can be resumed."""
    content = _content(pipeline)
    content["parameters"] |= best_parameters  # these leave out the frozen parameters
    with files.replacing(path) as stream:
        write_content(content | {"run": run}, stream, compress=False)


def _content(pipeline: TrainablePipeline) -> Content:
    """Return all that the model's file holds, by key."""
    columns = {name: _description(model) for name, model in pipeline.models.items()}
    shared = {
        "parameters": dict(pipeline.network.state_dict()),
        "tokenizer": pipeline.tokenizer and pipeline.tokenizer.state(),
        "runs": json.dumps(pipeline.runs),
    }
    if pipeline.is_plain:
        return columns[PLAIN] | shared
    return shared | {
        "kind": ANNOTATOR_KIND,
        "columns": pipeline.columns,
        "models": columns,
        "combinations": pipeline.agreement.met,
        "lemmatiser": pipeline.lemmatiser.state() if pipeline.lemmatiser else None,
        "lemma_layout": (pipeline.lemmatiser.layout if pipeline.lemmatiser else Layout())._asdict(),
    }


def _description(model: Model) -> Content:
    """Return all that a file holds of one column's model, apart from its parameters."""
    model.apply_edits()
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
        "attributes": _packed_attributes(model),
        "log_tables": model.tables_to_show(),
    }


def write_content(content: dict[str, Any], stream: BinaryIO, compress: bool = True) -> None:
    """Write the content, with no second copy in memory. A short-lived file is not worth the time to `compress`."""
    if compress:
        weights = sum(tensor.numel() for tensor in content.get("parameters", {}).values())
        with progress.stage("Compressing the model", weights, "weight") as stage:
            storable = _storable(content, lambda table: archive.compress_table(table, stage.advance))
    else:
        storable = _storable(content)
    writer = _DeferredErrorStream(stream)
    torch.save({"format": FORMAT, "version": VERSION, **storable}, cast(BinaryIO, writer))
    if writer.error:
        raise writer.error


def _storable(value: Any, compress: Callable[[np.ndarray], dict[str, Any] | None] | None = None) -> Any:
    """Convert the value to the few types that the reader accepts, so that whatever is saved will open."""
    if isinstance(value, np.ndarray):
        value = torch.from_numpy(value)
    if isinstance(value, Tensor):
        tensor = value.detach().cpu()
        smaller = compress(tensor.numpy()) if compress and not tensor.is_sparse else None
        return _storable(smaller) if smaller else tensor
    if isinstance(value, dict):
        return {key: _storable(item, compress) for key, item in value.items()}
    if isinstance(value, list):
        return [_storable(item, compress) for item in value]
    if isinstance(value, tuple):
        return tuple(_storable(item, compress) for item in value)
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str):
        return str.__str__(value)
    if value is None or type(value) in (bool, int, float):
        return value
    raise ChaintagError(f"a model file cannot hold {value!r:.60}, which is a {type(value).__name__}")


class _DeferredErrorStream:
    """A stream that holds back a full disk or an interruption, which torch would hide behind an error of its own."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.error: BaseException | None = None

    def write(self, data: bytes) -> int:
        if not self.error:
            try:
                self._stream.write(data)
            except (OSError, KeyboardInterrupt) as error:
                self.error = error
        return len(data)

    def flush(self) -> None:
        """Leave flushing to the stream's owner."""


# Loading


def read(saved: ModelFile, find_class: Callable[[Content], Any]) -> TrainablePipeline:
    """Build the file's model, on the CPU. `find_class` gives the class for each column's description."""
    content = saved.content
    with saved.reporting_damage():
        models: dict[str, Model] = {}
        for name, description in saved.descriptions.items():
            encoder_owner = next(iter(models.values()), None)
            models[name] = _column_model(description, find_class(description), encoder_owner)
        pipeline = TrainablePipeline(saved.columns, models)
        _check_same_code(saved, pipeline)
        if saved.version:
            pipeline.first_model.files_seen = {os.path.realpath(saved.name): SeenFile(saved.version, was_loaded=True)}
        pipeline.runs = json.loads(content["runs"])
        pipeline.tokenizer = content["tokenizer"] and LearnedTokenizer.restore(content["tokenizer"])
        load_any_shape(pipeline.network, _with_tensors(content["parameters"]))
        for model in models.values():
            model.after_loading()
            model.interrupted_run = _with_tensors(content.get("run"))
        if not pipeline.is_plain:
            pipeline.agreement.met = content["combinations"]
        if pipeline.lemmatiser:
            pipeline.lemmatiser.layout = Layout.from_plain(content["lemma_layout"])
            pipeline.lemmatiser.restore(_with_tensors(content["lemmatiser"]))
        return pipeline


def _column_model(description: Content, cls: Any, encoder_owner: Model | None) -> Model:
    """Build one column's model from its description, without its trained parameters."""
    lexicon = Lexicon.restore(description["lexicon"]) if description["lexicon"] else None
    keywords = asdict(settings_in(description)) | {"encoder_owner": encoder_owner}
    if "pretrained" in cls.accepts:
        keywords["assets"] = dict(description["assets"])

    def build(tagset: Integerizer[str], vocab: Integerizer[str], gazetteers: list[Gazetteer]) -> Model:
        if description["attributes"] is None:  # an earlier format, which leaves attributes to the constructor
            return cls(tagset, vocab, lexicon, gazetteer=gazetteers, **keywords)
        # As in unpickling, a subclass's own constructor is not called, since its arguments could be anything.
        attributes = {name: _unpacked(packed) for name, packed in description["attributes"].items()}
        our_base = next(base for base in cls.__mro__ if base.__module__.startswith("chaintag.models."))
        model = cls.__new__(cls)
        vars(model).update(attributes)  # `build_layers` may need them,
        our_base.__init__(model, tagset, vocab, lexicon, gazetteer=gazetteers, **keywords)
        vars(model).update(attributes)  # and may have reset them
        return model

    return restore_model(description, build)


def _check_same_code(saved: ModelFile, pipeline: TrainablePipeline) -> None:
    """Raise or warn if a user's own code saved the model or is opening it, and the two versions differ."""
    for description in islice(saved.descriptions.values(), 1):
        edited = description["edited"]
        differing = sorted(saved.content["parameters"].keys() ^ pipeline.network.state_dict().keys())
        if differing and (edited or pipeline.first_model.custom_code):
            raise MissingCode(
                f"{saved.name} was saved by other code than {type(pipeline.first_model).__name__} has now, "
                f"and only one of them has the parameter {differing[0]}; "
                "go back to that code, or train anew with --fresh"
            )
        if edited and not pipeline.first_model.edited_file:
            log.warning(f"{saved.name} was saved by an edited {edited}, and this one is not, so its tags may differ")


def _with_tensors(value: Any) -> Any:
    """Return the value with a tensor in place of each array in it."""
    if isinstance(value, dict):
        return {key: _with_tensors(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_tensors, value))
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value


# A user's own attributes


def unsaved_attributes(model: Model) -> dict[str, Any]:
    """Return the user's attributes that a file cannot hold, and that `build_layers` would not make again."""
    not_built = {name: value for name, value in _users_attributes(model).items() if name not in model.built}
    return {name: value for name, value in not_built.items() if _packed(value) is None}


def _packed_attributes(model: Model) -> dict[str, np.ndarray]:
    """Return the pickled bytes of each of the user's attributes that is plain data."""
    packed = {name: _packed(value) for name, value in _users_attributes(model).items()}
    return {name: content for name, content in packed.items() if content is not None}


def _users_attributes(model: Model) -> dict[str, Any]:
    """Return the model's attributes, except its layers and those that this package's classes declare."""
    our_classes = [cls for cls in type(model).__mro__ if cls.__module__.startswith("chaintag.")]
    declared = {name for cls in our_classes for name in inspect.get_annotations(cls)}
    return {name: value for name, value in vars(model).items() if name not in declared and not model.has_layer(name)}


def _packed(value: object) -> np.ndarray | None:
    """Return the value's pickled bytes, or None if it is not plain data."""
    stream = io.BytesIO()
    try:
        _Pickler(stream, protocol=4).dump(value)
        content = np.frombuffer(stream.getbuffer(), np.uint8)
        _unpacked(content)
    except (pickle.PickleError, AttributeError, TypeError, ValueError):
        return None
    return content


def _unpacked(content: np.ndarray) -> Any:
    return _Unpickler(io.BytesIO(content.tobytes())).load()


class _Pickler(pickle.Pickler):
    def persistent_id(self, value: object) -> tuple[str, bytes] | None:
        """Save a tensor, an array or a numpy number in numpy's own format. Anything else is pickled as usual."""
        if isinstance(value, nn.Module | nn.Parameter):
            raise TypeError("a layer belongs in the network")
        if not isinstance(value, Tensor | np.ndarray | np.generic):
            return None
        stream = io.BytesIO()
        np.save(stream, value.numpy(force=True) if isinstance(value, Tensor) else value, allow_pickle=False)
        return "tensor" if isinstance(value, Tensor) else "array", stream.getvalue()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ALLOWED:
            raise TypeError(f"{module}.{name} is not plain data")
        return _ALLOWED[module, name]

    def persistent_load(self, saved: tuple[str, bytes]) -> Any:
        kind, content = saved
        array = np.load(io.BytesIO(content), allow_pickle=False)
        return torch.from_numpy(array) if kind == "tensor" else array[()]

"""Opening a model and measuring it. Nothing here imports torch unless the model needs it."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

from chaintag.corpora.data import Columns, Data, text_of_data
from chaintag.corpora.reading.options import Reading
from chaintag.errors import ChaintagError
from chaintag.frozen.loading import frozen_table, reason_for_torch
from chaintag.frozen.tagger import FrozenTagger
from chaintag.runtime import archive, extras, shipped
from chaintag.runtime.files import StrPath
from chaintag.scoring import columns
from chaintag.tagging.content import ModelFile
from chaintag.tagging.methods import TaggingMethods
from chaintag.tagging.table_model import TableModel


def load(path: StrPath, device: Any = "cpu", *, frozen: bool = False, cls: type | None = None) -> Any:
    """Open a saved model, of whatever kind it is. That runs no code from the file, and uses no network.

    Args:
        path: The model's file.
        device: "cpu", "cuda", "mps" or a `torch.device`.
        frozen: Whether to give a `FrozenTagger`, which cannot be trained, starts at once and needs only numpy.
            A first-order HMM, a plain CRF and `crf-awesome` can be frozen, unless their code was edited.
        cls: Private.

    Returns:
        A `Tagger`, an `Annotator` if the model fills several columns or gives lemmas, or a `FrozenTagger`.
    """
    if not isinstance(path, str | os.PathLike):
        raise ChaintagError(f"load() takes the path of a model's file, not {path!r:.60}")
    if frozen:
        if str(device) != "cpu":
            raise ChaintagError(f"a frozen model runs on the cpu, not on {device}")
        return FrozenTagger(archive.load_bytes(path), path)

    extras.require_torch("Loading a model without frozen=True")
    from chaintag.hardware.devices import find_device
    from chaintag.models.loading import open_model

    found = find_device("gpu" if device is True else device or "cpu")  # before the slower work of loading
    return open_model(ModelFile.read(path), cls).to(found)


def unpickled(data: bytes, device: str | None, subclass: type | None) -> Any:
    """The model whose file was pickled as `data`. A frozen one has no `device`."""
    name = "the pickled model"
    if device is None:
        return FrozenTagger(data, name)
    extras.require_torch("Unpickling a model that is not frozen")
    from chaintag.models.loading import open_pickled

    return open_pickled(ModelFile.of_bytes(name, data), device, subclass)


def table_for_tagging(saved: ModelFile) -> TableModel[Any]:
    """The file's model, for a caller that only tags: frozen where that is the same thing, or is all that can be had."""
    if not (reason := reason_for_torch(saved)):
        return frozen_table(saved)
    extras.require_torch(reason)
    from chaintag.models.loading import open_table

    return open_table(saved)


def evaluate(
    model: TaggingMethods,
    data: Data,
    decoder: str = "viterbi",
    *,
    format: str = "auto",
    column: Columns | None = None,
    word_column: str | int | None = None,
    encoding: str | None = None,
    labels: str | Iterable[str] | None = None,
    unlabelled: str | None = None,
    **unknown: NoReturn,
) -> dict[str, Any]:
    """Tag some data, and score the model against the data's own tags.

    Args:
        model: Any model, trainable or frozen.
        data: A path, a list of paths, a `TaggedCorpus`, sentences of (word, tag or None), or records, as for `train`.
        decoder: "viterbi", "posterior" or "sample".
        format: The files' format, if it is not to be detected: "slash", "columns", "conllu" or "jsonl".
        column: The files' column of tags, by name or by number from 1.
        word_column: Their column of words, likewise.
        encoding: Their encoding, if it is neither UTF-8 nor UTF-16.
        labels: Names for their tags 0, 1, ..., if the model does not remember them.
        unlabelled: What an empty list of spans means: "outside", which is the default, or "raw".

    Returns:
        The dictionary that `--metrics` writes: `accuracy`, `cross_entropy`, `spans` and so on.
    """
    if not isinstance(model, TaggingMethods):
        raise ChaintagError(f"evaluate() takes a model and then its data, but the first was {model!r:.60}")
    if unknown:
        raise ChaintagError(f"evaluate() has no keyword {min(unknown)!r}")
    table = model._table
    reading = Reading.from_python(format, column, encoding, word_column, labels, unlabelled)
    text = text_of_data(data, reading, table.known)
    return columns.evaluate(table, text, decoder)


def sample_path(name: str) -> Path:
    """The path of one of the small files that come with chaintag.

    Args:
        name: "icsup", "icdev" or "icraw", or the model-labelled sample's "ensup", "endev" or "enraw".
    """
    if name not in shipped.FILES:
        raise ChaintagError(f"there is no sample {name!r}; the samples are {', '.join(shipped.FILES)}")
    return shipped.FILES[name]

"""Keeping the small English sample out of real models, although it has the names of the course's files."""

from __future__ import annotations

import filecmp
import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from chaintag.corpora.text import Text
from chaintag.errors import ChaintagError
from chaintag.runtime import files, shipped
from chaintag.tagging.table_model import TableModel

log = logging.getLogger(__name__)

_NAMES = ("ensup", "enraw")


def must_begin_anew(model: TableModel[Any], args: Namespace) -> bool:
    """Whether the saved model is the sample's, and the course's own files have now come in the sample's place."""
    real = [path for path in args.train if not _is_sample(path)]
    if not real:
        _refuse_if_trained_on_namesakes(model, args)
    if not (real and _is_of_the_sample(model)):
        return False
    if namesakes := [path for path in real if os.path.basename(path).startswith(_NAMES)]:
        log.warning(f"{args.start} was trained on the sample, and {namesakes[0]} is not that, so training begins anew")
        return True
    log.warning(f"{args.start} was trained on the sample; to keep that out of your model, add --fresh")
    return False


def _is_sample(path: str) -> bool:
    """Whether the file is one of the sample's, or a copy of one."""
    sample_files = [shipped.FILES[name] for name in (*_NAMES, "endev")]
    return not files.is_stream(path) and any(
        filecmp.cmp(path, each, shallow=False) for each in sample_files if each.exists()
    )


def _is_of_the_sample(model: TableModel[Any]) -> bool:
    """Whether most of the sentences that it has been trained on are the sample's."""
    if not (model.is_plain and shipped.FILES["ensup"].exists()):
        return False
    counts = model.lead.counts
    sample = model.lead.visible(Text.of(_sample_sentences()))
    return counts.has_counted(sample).sum() > counts.distinct_sentences / 2


def _sample_sentences() -> Iterator[tuple[list[str], list[str | None]]]:
    """The words and tags of each of the sample's training sentences. The usual reader would log that it read them."""
    for line in shipped.FILES["ensup"].read_text("utf-8").splitlines():
        pairs = [token.rsplit("/", 1) for token in line.split()]
        yield [word for word, _ in pairs], [tag for _, tag in pairs]
    for line in shipped.FILES["enraw"].read_text("utf-8").splitlines():
        yield line.split(), [None] * len(line.split())


def _refuse_if_trained_on_namesakes(model: TableModel[Any], args: Namespace) -> None:
    """Refuse to train on the sample a model that was trained on real files of the same names."""
    digests = {os.path.basename(path): files.sha256(path) for path in args.train}
    for run in model.runs:
        for file in run["files"]:
            if file["role"] == "train" and digests.get(file["name"], file["sha256"]) != file["sha256"]:
                raise ChaintagError(
                    f"{args.start} was trained on a real {file['name']}, and this one is the sample; "
                    "name the real file, or to replace the model add --fresh"
                )

"""Getting a teacher: from its file, or by fine-tuning an encoder."""

from __future__ import annotations

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

from chaintag.core.multi_model import MultiModel
from chaintag.errors import ChaintagError
from chaintag.features.gazetteer import Gazetteer
from chaintag.models.creation import new_model
from chaintag.models.loading import open_table
from chaintag.models.pretrained import PretrainedCRF
from chaintag.runtime import extras, files
from chaintag.runtime.files import StrPath
from chaintag.tagging.content import ModelFile
from chaintag.tagging.methods import TaggingMethods
from chaintag.tagging.table_model import TableModel
from chaintag.teaching.places import digest
from chaintag.training.fit import Saving, fit
from chaintag.training.stopping import Split

log = logging.getLogger(__name__)

_SUFFIXES_OF_MODEL_FILES = (".pkl", ".pickle", ".pt", ".checkpoint")


@dataclass
class Teacher:
    """A trained model, and its file if it has one."""

    model: TableModel[Any]
    path: StrPath | None = None
    identity: str = field(default_factory=lambda: os.urandom(16).hex())  # the same in any run with this teacher


class Shared(NamedTuple):
    """Those of the student's options that hold for its teacher too."""

    device: str | torch.device
    seed: int
    features: tuple[str, ...]
    gazetteers: Sequence[Gazetteer]


@dataclass
class Encoder:
    """A teacher that is yet to be fine-tuned."""

    name: str
    shared: Shared

    def fine_tuned(self, split: Split, tokenizer: Any, path: Path | None) -> Teacher:
        """Train it, and save it to any `path`. Whatever an earlier run left there of the same lesson is used."""
        split = Split(split.training.with_text(split.training.text.without_lemmas()), split.dev.without_lemmas())
        device, seed, features, gazetteers = self.shared
        tagged = split.training.text.select(~split.training.text.raw_in_every_column)
        lesson = digest(self.name, seed, features, [each.names for each in gazetteers], tagged, split.dev)
        if path and (finished := self._left_at(path, lesson)):
            log.info(f"The teacher {path} was fine-tuned on this very data, so it is used as it is")
            return Teacher(finished, path, lesson)

        model = self._left_at(files.checkpoint_path(path), lesson) if path else None
        if model is None:
            settings: dict[str, Any] = {"pretrained": self.name, "features": features, "gazetteer": gazetteers}
            model = new_model(PretrainedCRF, split.training, seed=seed, **settings).to(device)
            model.lead.state.lesson = lesson
        model.tokenizer = tokenizer
        # Unfinished, it must not pass for the teacher, so only its checkpoint is kept.
        untrained, to = model, Saving(path, when_interrupted=False) if path else None
        fit(lambda: untrained, split.training, split.dev, {"seed": seed}, to=to)
        if path:
            log.info(f"Saved the teacher to {path}")
        return Teacher(model, path, lesson)

    def _left_at(self, path: Path, lesson: str) -> MultiModel | None:
        """The teacher at `path` if it had this lesson. One of another may be replaced, but no other file may."""
        files.check_writable(path)
        if not path.exists():
            return None
        try:
            saved = ModelFile.read(path)
            its_lesson = next(iter(saved.descriptions.values()))["state"].get("lesson")
        except (ChaintagError, StopIteration):
            its_lesson = None
        if its_lesson is None:
            raise ChaintagError(f"the teacher would replace {path}, which --teacher did not make; move it first")
        return open_table(saved).to(self.shared.device) if its_lesson == lesson else None


def find_teacher(given: StrPath | TaggingMethods, shared: Shared) -> Teacher | Encoder:
    """The model that was given, the one in the file of that name, or else the encoder of that name."""
    if isinstance(given, TaggingMethods):
        return Teacher(given._table)
    if not isinstance(given, str | os.PathLike):
        raise ChaintagError(f"the teacher is a model, a model's file or an encoder's name, not {given!r:.60}")
    if os.path.isfile(given):
        model = open_table(ModelFile.read(given)).to(shared.device)
        log.info(f"Loaded the {model.kind} model {given}, as the teacher")
        return Teacher(model, given, files.sha256(given))
    if os.fspath(given).endswith(_SUFFIXES_OF_MODEL_FILES) and not os.path.isdir(given):
        raise ChaintagError(f"there is no model {given} to be the teacher")
    extras.require_extra("pretrained", "An encoder as --teacher")
    return Encoder(os.fspath(given), shared)

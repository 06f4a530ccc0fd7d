"""A trainable model from its file."""

from __future__ import annotations

from typing import Any

import torch

from chaintag.core import model_file
from chaintag.core.multi_model import MultiModel
from chaintag.models.annotator import public_face
from chaintag.models.kinds import model_class
from chaintag.tagging.content import ModelFile


@torch.inference_mode(False)
def open_table(saved: ModelFile) -> MultiModel:
    """The file's model, on the CPU."""
    return model_file.trainable_model(saved, model_class)


def open_model(saved: ModelFile) -> Any:
    """The file's model, as the `Tagger` or `Annotator` that a program is given."""
    return public_face(open_table(saved))

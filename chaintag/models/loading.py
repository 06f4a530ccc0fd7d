"""A trainable model from its file, or from a pickle."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import torch

from chaintag.core import model_file
from chaintag.core.multi_model import MultiModel
from chaintag.errors import ChaintagError
from chaintag.models.annotator import public_face
from chaintag.models.kinds import model_class, users_class
from chaintag.tagging.content import Content, ModelFile, settings_in


@torch.inference_mode(False)
def open_table(saved: ModelFile, subclass: type | None = None) -> MultiModel:
    """The file's model, on the CPU. If the file names a class like this `subclass`, that is the one meant."""

    def find_class(description: Content) -> Any:
        if description["subclass"]:
            return users_class(description["subclass"], subclass)
        return model_class(description["kind"], settings_in(description).states)

    return model_file.trainable_model(saved, find_class)


def open_model(saved: ModelFile, subclass: type | None = None) -> Any:
    """The file's model, as the `Tagger` or `Annotator` that a program is given."""
    return public_face(open_table(saved, subclass))


def open_pickled(saved: ModelFile, device: str, subclass: type | None) -> Any:
    """The model, on the device that it was pickled on, or on the CPU if this machine has no such device."""
    model = open_model(saved, subclass)
    with suppress(ChaintagError):
        model.to(device)
    return model

"""The choices that shape a model. They are saved with it and never change."""

from __future__ import annotations

import os
from dataclasses import dataclass, fields, replace
from typing import Any

from chaintag.corpora.arguments import column_names
from chaintag.errors import ChaintagError
from chaintag.runtime.ranges import checked_value


@dataclass(frozen=True)
class Settings:
    """A model's settings, each under the name of its flag. A model class lists those that it accepts."""

    order: int = 1
    rnn_dim: int | None = None
    encoder: str | None = None
    problex: bool = False
    finetune: bool = False
    lexicon_only: bool = False
    tag_dim: int | None = None
    tag_dict: bool = False
    states: int | None = None
    pretrained: str | None = None
    features: tuple[str, ...] = ()
    tag_parts: str | None = None  # how a large tagset's tags are split, or "none"; by default, as they suggest
    dictionaries: bool = False  # whether tokens are dictionaries of features; only a program can give those

    def revised(self, choices: dict[str, Any]) -> Settings:
        """These settings with the user's `choices`, as plain Python values. None is no choice."""
        plain = {name: self._plain(name, value) for name, value in choices.items()}
        return replace(self, **{name: value for name, value in plain.items() if value is not None})

    def _plain(self, name: str, value: Any) -> Any:
        if name not in SETTING_NAMES:
            raise ChaintagError(f"a model has no setting {name!r}; the settings are {', '.join(SETTING_NAMES)}")
        if value is None:
            return None
        if isinstance(getattr(self, name), bool):
            return bool(value)
        if name == "features":
            return column_names(value)
        if name in ("encoder", "pretrained", "tag_parts"):
            return str(value)
        return checked_value(name, value)


def without_folder(encoder: str) -> str:
    """An encoder's name as a model file has it: its name on the hub, or the base name of its folder."""
    is_folder = os.path.isabs(encoder) or os.path.isdir(encoder)
    return os.path.basename(os.path.abspath(encoder)) if is_folder else encoder


SETTING_NAMES = [field.name for field in fields(Settings)]

# What a class of model may accept
USUAL_SETTINGS = ("lexicon", "order", "problex", "finetune", "tag_dim", "tag_dict")
FEATURE_SETTINGS = ("features", "gazetteer", "dictionaries", "tag_parts")

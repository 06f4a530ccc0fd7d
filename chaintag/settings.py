"""The choices that shape a model. They are saved with it and never change."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Settings:
    """Each has the name of its flag. A model class lists those that it accepts."""

    order: int = 1
    rnn_dim: int | None = None
    encoder: str | None = None
    problex: bool = False
    finetune: bool = False
    tag_dim: int | None = None
    tag_dict: bool = False
    states: int | None = None


def given(source: object, target: type) -> dict[str, Any]:
    """The attributes of `source` that are set and are named like fields of the dataclass `target`."""
    values = {field.name: getattr(source, field.name, None) for field in fields(target)}
    return {name: value for name, value in values.items() if value is not None and value is not False}

"""The choices that shape a model. They are saved with it and never change."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any

from . import ChaintagError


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

    def revised(self, settings: dict[str, Any]) -> Settings:
        """With the user's `settings`, as plain Python values."""
        names = [field.name for field in fields(self)]
        plain: dict[str, Any] = {}
        for name, value in settings.items():
            if name not in names:
                raise ChaintagError(f"a model has no setting {name!r}; the settings are {', '.join(names)}")
            if isinstance(getattr(self, name), bool):
                plain[name] = bool(value)
            elif value is None:
                continue
            elif name == "encoder":
                plain[name] = str(value)
            elif isinstance(value, Integral) and int(value) >= 0:
                plain[name] = int(value)
            else:
                raise ChaintagError(f"{name} must be a whole number, not {value!r}")
        return replace(self, **plain)


def given(source: object, target: type) -> dict[str, Any]:
    """The attributes of `source` that are set and are named like fields of the dataclass `target`."""
    values = {field.name: getattr(source, field.name, None) for field in fields(target)}
    return {name: value for name, value in values.items() if value is not None and value is not False}

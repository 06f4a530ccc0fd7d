"""Checking the user's training options against a model, and revising its recipe with them."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import fields, replace
from difflib import get_close_matches
from typing import Any

from chaintag.core.model import Model
from chaintag.errors import ChaintagError
from chaintag.optimization.recipe import DIRECT_METHODS, Recipe
from chaintag.runtime.ranges import checked_value, flag_of

log = logging.getLogger(__name__)

OPTION_NAMES = [field.name for field in fields(Recipe)]

_ALIASES = {"λ": "smoothing", "eval_interval": "evalbatch_size"}  # the later starters' names


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options under their names in a `Recipe`, as plain values, without those that are None. λ becomes a list."""
    checked = {}
    for keyword, value in options.items():
        name = _ALIASES.get(keyword, keyword)
        if name not in OPTION_NAMES:
            raise ChaintagError(f"train() has no keyword {keyword!r}{_suggestion(keyword)}")
        if value is None:
            continue
        if name in checked:
            raise ChaintagError(f"{' and '.join(_spellings(name))} are the same option; give only one")
        if name == "smoothing":
            checked[name] = [
                checked_value(name, each) for each in (value if isinstance(value, list | tuple) and value else [value])
            ]
        else:
            checked[name] = checked_value(name, value)
    return checked


def revised_recipe(recipe: Recipe, options: dict[str, Any], model: Model, has_lemmatiser: bool) -> Recipe:
    """The recipe with the user's options. One that the model cannot honour is an error, or if idle a warning."""
    for name, choices in (("method", model.methods), ("objective", model.objectives)):
        if name in options and options[name] not in choices:
            offer = f"it takes {' or '.join(choices)}" if choices else "it only counts"
            raise ChaintagError(f"--{name} {options[name]} does not apply to the {model.kind} model; {offer}")

    recipe = replace(recipe, **options)
    if recipe.method != "sgd" and recipe.objective != "likelihood":
        raise ChaintagError(f"--objective {recipe.objective} needs --method sgd")

    if recipe.method in DIRECT_METHODS and model.state.estimated_size != (0, 0):
        raise ChaintagError(f"--method {recipe.method} cannot go on from a trained model; use em, or add --fresh")

    how = f" with --method {recipe.method}" if model.generative else ""
    idle = _without_effect(recipe, model) - ({"max_steps"} if has_lemmatiser else set())
    if recipe.no_early_stopping and "tolerance" in options:
        log.warning("--tolerance does not apply with --no_early_stopping, and is ignored")
    for name in sorted(options.keys() & idle):
        log.warning(f"--{flag_of(name)} does not apply to the {model.kind} model{how}, and is ignored")
    return recipe


def _without_effect(recipe: Recipe, model: Model) -> set[str]:
    if not model.methods:
        return set(OPTION_NAMES) - {"seed"}
    if not model.generative:
        return {"smoothing", "raw_weight"}
    only_for_sgd = {"lr", "reg", "anchor", "minibatch_size"}
    if recipe.method in DIRECT_METHODS:
        return only_for_sgd | {"max_steps", "evalbatch_size", "tolerance", "no_early_stopping"}
    if recipe.method != "sgd":
        return only_for_sgd
    return set()


def _spellings(name: str) -> list[str]:
    return [*(alias for alias, meaning in _ALIASES.items() if meaning == name), name]


def _suggestion(keyword: str) -> str:
    close = get_close_matches(keyword, [*OPTION_NAMES, *_ALIASES, "dev", "loss", "save_path"], 1)
    return f"; did you mean {close[0]!r}?" if close else ""

"""Run-time type checks for the public entry points."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, get_type_hints

P = ParamSpec("P")
R = TypeVar("R")


def checked(function: Callable[P, R]) -> Callable[P, R]:
    """Check a call's arguments with typeguard. Its own decorator would recompile each function at import."""
    signature = inspect.signature(function)

    @functools.cache
    def hints() -> dict[str, Any]:
        return get_type_hints(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        from typeguard import TypeCheckError, check_type

        for name, value in signature.bind(*args, **kwargs).arguments.items():
            kind = signature.parameters[name].kind
            items = value if kind is inspect.Parameter.VAR_POSITIONAL else [value]
            for item in items if name in hints() and kind is not inspect.Parameter.VAR_KEYWORD else ():
                try:
                    check_type(item, hints()[name])
                except TypeCheckError as error:
                    error.append_path_element(f'argument "{name}" of {function.__qualname__}')
                    raise
        return function(*args, **kwargs)

    return wrapper

"""The one exception that a user's mistake raises."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterator
from importlib.util import find_spec
from typing import Any, ParamSpec, TypeVar, get_type_hints

# The one exception that a user's mistake raises.


class ChaintagError(ValueError):
    """Bad input. The message is one line that names the cause, and the file and line if there is one."""


class MissingCode(ChaintagError):
    """A package is not installed, or a model's own class is not at hand. Its file may well be sound."""


# Optional dependencies.


_PACKAGES = {
    "report": ["matplotlib"],
    "text": ["nltk", "sentencex"],
    "pretrained": ["transformers"],
    "sklearn": ["sklearn"],
}
_FULL_INSTALL = ("torch", "tqdm", "typeguard")
_ON_PYPI = {"sklearn": "scikit-learn"}


def has_torch() -> bool:
    """Whether this is the full install, and not the one with numpy alone."""
    return all(map(find_spec, _FULL_INSTALL))


def require_torch(purpose: str) -> None:
    """Say that `purpose` needs the full install, if this is the light one."""
    if missing := [package for package in _FULL_INSTALL if find_spec(package) is None]:
        raise MissingCode(f"{purpose} needs torch; run: python -m pip install {' '.join(missing)}")


def require_extra(extra: str, flag: str) -> None:
    """Say how to install `extra`, which `flag` needs, if it is missing."""
    if missing := [_ON_PYPI.get(package, package) for package in _PACKAGES[extra] if find_spec(package) is None]:
        raise MissingCode(f"{flag} needs {' and '.join(missing)}; run: python -m pip install {' '.join(missing)}")


# Run-time type checks for the public entry points.


P = ParamSpec("P")
R = TypeVar("R")


def checked_except(*names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Like `checked`, for a function that has better errors of its own for the arguments of these `names`."""
    return lambda function: checked(function, names)


def checked(function: Callable[P, R], exempt: Collection[str] = ()) -> Callable[P, R]:
    """Check a call's arguments with typeguard. Its own decorator would recompile each function at import."""
    signature = inspect.signature(function)

    @functools.cache
    def hints() -> dict[str, Any]:
        return {name: hint for name, hint in get_type_hints(function).items() if name not in exempt}

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        from typeguard import TypeCheckError, check_type

        for name, value in _named_arguments(signature.bind(*args, **kwargs)):
            try:
                check_type(value, hints().get(name, Any))
            except TypeCheckError as error:
                error.append_path_element(f'argument "{name}" of {function.__qualname__}')
                raise _error_of_both_kinds()(str(error)) from None
        return function(*args, **kwargs)

    return wrapper


@functools.cache
def _error_of_both_kinds() -> type[Exception]:
    """A `ChaintagError`, like all bad input, that is also the `TypeCheckError` which earlier releases raised."""
    from typeguard import TypeCheckError

    class WrongType(TypeCheckError, ChaintagError):
        def __reduce__(self) -> tuple[Any, ...]:  # so that it can come back from another process
            return ChaintagError, self.args

    return WrongType


def _named_arguments(call: inspect.BoundArguments) -> Iterator[tuple[str, object]]:
    """The arguments to check. Each of *args counts by itself, and **kwargs are left to the function."""
    for name, value in call.arguments.items():
        kind = call.signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_POSITIONAL:
            yield from ((name, item) for item in value)
        elif kind is not inspect.Parameter.VAR_KEYWORD:
            yield name, value

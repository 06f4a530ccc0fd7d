"""The exception that a user's mistake raises, and the checks for missing packages and arguments of the wrong type."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterator
from importlib.util import find_spec
from typing import Any, ParamSpec, TypeVar, get_type_hints

P = ParamSpec("P")
R = TypeVar("R")

_PACKAGES_OF_EXTRA = {
    "report": ["matplotlib"],
    "text": ["sentencex"],
    "pretrained": ["transformers"],
    "sklearn": ["sklearn"],
    "parquet": ["pyarrow"],
}
_FULL_INSTALL = ("torch", "tqdm", "typeguard")
_PYPI_NAMES = {"sklearn": "scikit-learn"}


class ChaintagError(ValueError):
    """Bad input. The message is one line that names the cause, and the file and line if there is one."""


class MissingCode(ChaintagError):
    """A package is not installed, or a model's own class cannot be found. The model's file may well be intact."""


# Optional dependencies


def has_torch() -> bool:
    """Whether this is the full install, and not the one with numpy alone."""
    return all(map(find_spec, _FULL_INSTALL))


def require_torch(purpose: str) -> None:
    """Raise an error that says `purpose` needs the full install, if this is the one with numpy alone."""
    if missing := [package for package in _FULL_INSTALL if find_spec(package) is None]:
        raise MissingCode(f"{purpose} needs torch; run: python -m pip install {' '.join(missing)}")


def require_extra(extra: str, flag: str) -> None:
    """Raise an error that says what to install for `flag`, if a package of the `extra` is missing."""
    packages = _PACKAGES_OF_EXTRA[extra]
    if missing := [_PYPI_NAMES.get(package, package) for package in packages if find_spec(package) is None]:
        raise MissingCode(f"{flag} needs {' and '.join(missing)}; run: python -m pip install {' '.join(missing)}")


# Run-time type checks


def checked(function: Callable[P, R], exempt: Collection[str] = ()) -> Callable[P, R]:
    """Decorate a public function so that typeguard checks its arguments, except those that are `exempt`.

    typeguard's own decorator would recompile each function at import.
    """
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
                raise _wrong_type_error()(str(error)) from None
        return function(*args, **kwargs)

    return wrapper


def checked_except(*names: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Like `checked`, for a function that has better errors of its own for the arguments with these `names`."""
    return lambda function: checked(function, names)


def _named_arguments(call: inspect.BoundArguments) -> Iterator[tuple[str, object]]:
    """Yield the arguments to check. Each of *args counts by itself, and **kwargs are left to the function."""
    for name, value in call.arguments.items():
        kind = call.signature.parameters[name].kind
        if kind is inspect.Parameter.VAR_POSITIONAL:
            yield from ((name, item) for item in value)
        elif kind is not inspect.Parameter.VAR_KEYWORD:
            yield name, value


@functools.cache
def _wrong_type_error() -> type[Exception]:
    """Return a class that is a `ChaintagError`, as for all bad input, and the `TypeCheckError` of earlier releases."""
    from typeguard import TypeCheckError

    class WrongType(TypeCheckError, ChaintagError):
        def __reduce__(self) -> tuple[Any, ...]:  # so that it can come back from another process
            return ChaintagError, self.args

    return WrongType

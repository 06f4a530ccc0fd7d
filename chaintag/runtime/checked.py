"""Run-time type checks for the public entry points."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterator
from typing import Any, ParamSpec, TypeVar, get_type_hints

from chaintag.errors import ChaintagError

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

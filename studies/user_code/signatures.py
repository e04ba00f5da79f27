"""The arguments of a user's function."""

import functools
import inspect
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..errors import StudyError


def keywords(function: Callable[..., Any]) -> set[str] | None:
    """The keyword arguments that a function takes after the weights; None if it takes any."""
    signature = signature_of(function)
    if signature is None:
        return None
    parameters = list(signature.parameters.values())
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return {parameter.name for parameter in parameters[1:]}


def argument_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """The defaults of a function's arguments that a study file could spell."""
    signature = signature_of(function)
    return {
        name: parameter.default
        for name, parameter in (signature.parameters.items() if signature else ())
        if isinstance(parameter.default, int | float | str)
    }


def signature_of(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(getattr(function, "py_func", function))
    except (TypeError, ValueError):
        return None


def check_call(function: Callable[..., Any], name: str, arguments: Mapping[str, Any]) -> None:
    signature = signature_of(function)
    try:
        if signature is not None:
            signature.bind(None, **arguments)
    except TypeError as error:
        raise StudyError(
            f"{name}{signature} cannot be called with the weights and this study's arguments: "
            f"{error}. Set each argument in [problem.arguments] or as a factor."
        ) from None


def fresh_copies(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Callable[..., Any]:
    """The function with these arguments bound. No call sees what another did to them."""
    copiers = [(name, _copier(value)) for name, value in arguments.items() if _is_mutable(value)]
    if not copiers:
        return functools.partial(function, **arguments) if arguments else function
    fresh = dict(arguments)

    def call(*leading: Any, **others: Any) -> Any:
        for name, copy in copiers:
            fresh[name] = copy()
        return function(*leading, **fresh, **others) if others else function(*leading, **fresh)

    return call


def _is_mutable(value: Any) -> bool:
    return isinstance(value, list | dict | np.ndarray)


def _copier(value: Any) -> Callable[[], Any]:
    members = value.values() if isinstance(value, dict) else value
    if isinstance(value, np.ndarray) or not any(map(_is_mutable, members)):
        return value.copy
    return functools.partial(pickle.loads, pickle.dumps(value))

"""The arguments of a user's function."""

import functools
import inspect
import keyword
import pickle
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import StudyError


def keywords(function: Callable[..., Any], leading: int = 1) -> set[str] | None:
    """The keyword arguments that a function takes after its leading ones; None if it takes any."""
    signature = signature_of(function)
    if signature is None:
        return None
    parameters = list(signature.parameters.values())
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return {parameter.name for parameter in parameters[leading:]}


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


def keyword_parameters(function: Callable[..., Any]) -> dict[str, bool]:
    """Each argument that can be given by name, and whether it has a default."""
    signature = signature_of(function)
    return {
        name: parameter.default is not parameter.empty
        for name, parameter in (signature.parameters.items() if signature else ())
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }


def check_call(
    function: Callable[..., Any],
    name: str,
    arguments: Mapping[str, Any],
    named: Sequence[str] | None,
) -> None:
    """`named` are the parameters and columns, if they stand in place of the weights."""
    signature = signature_of(function)
    try:
        if signature is not None:
            signature.bind(*[None] * (named is None), **dict.fromkeys(named or ()), **arguments)
    except TypeError as error:
        raise StudyError(
            f"{name}{signature} cannot be called with "
            f"{'the weights' if named is None else ', '.join(named)} "
            f"and this study's arguments: {error}. Set each argument in [problem.arguments] "
            "or as a factor."
        ) from None


def fresh_copies(
    function: Callable[..., Any], arguments: Mapping[str, Any], *, by_name: bool
) -> Callable[..., Any]:
    """The function with these arguments bound. No call sees what another did to them.

    The result takes the weights, or else parameters `by_name`. It is written out as source code,
    which calls faster than a loop over the arguments would.
    """
    if not arguments:
        return function
    held, passed = {"function": function}, []
    for number, (name, value) in enumerate(arguments.items()):
        held[f"held{number}"] = _copier(value) if _is_mutable(value) else value
        given = f"held{number}{'()' * _is_mutable(value)}"
        is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
        passed.append(f"{name}={given}" if is_plain else f"**{{{name!r}: {given}}}")
    leading = "**named" if by_name else "weights"
    return eval(f"lambda {leading}: function({leading}, {', '.join(passed)})", held)


def _is_mutable(value: Any) -> bool:
    return isinstance(value, list | dict | np.ndarray)


def _copier(value: Any) -> Callable[[], Any]:
    members = value.values() if isinstance(value, dict) else value
    if isinstance(value, np.ndarray) or not any(map(_is_mutable, members)):
        return value.copy
    return functools.partial(pickle.loads, pickle.dumps(value))

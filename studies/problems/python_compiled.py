"""Wrap a user's numba function as a compiled cost, so that no call passes through Python."""

import functools
import json
import keyword
from collections.abc import Mapping
from typing import Any

import numba
import numpy as np

from ..errors import StudyError

_SOURCE = """
def cost(weights, table, scratch, numbers):
    for parameter in range(weights.size):
        scratch[parameter] = weights[parameter]  # a copy, which the function is free to change
    returned = function(scratch, {arguments})
    return np.float64({result})
"""


def compile_cost(
    function: Any, arguments: Mapping[str, Any], *, with_data: bool, copying: bool = False
) -> tuple[Any, tuple[float, ...]]:
    """The cost and its `numbers`. Cells that differ only in numbers share one compilation."""
    numbers: list[float] = []
    slots = []
    for name, value in arguments.items():
        if not name.isidentifier() or keyword.iskeyword(name):
            raise StudyError(f"{name!r} cannot be an argument's name. Use a Python name.")
        if isinstance(value, float) or (isinstance(value, int) and abs(value) <= 2**53):
            slots.append((name, type(value).__name__, ""))
            numbers.append(value)
        else:
            slots.append((name, "", json.dumps(value)))
    return _wrapper(function, tuple(slots), with_data, copying), tuple(numbers)


def for_numba(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Lists as arrays: numba takes no list that is nested or mixes integers with floats."""
    return {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in arguments.items()
    }


@functools.lru_cache(maxsize=64)
def _wrapper(
    function: Any, slots: tuple[tuple[str, str, str], ...], with_data: bool, copying: bool
) -> Any:
    names = {"function": function, "np": np, "misfit": _misfit}
    arguments, numbers = [], 0
    for name, number_type, constant in slots:
        if number_type:
            arguments.append(f"{name}={number_type}(numbers[{numbers}])")
            numbers += 1
        else:
            names |= for_numba({f"constant_{name}": json.loads(constant)})
            is_copied = copying and constant.startswith("[")
            arguments.append(f"{name}=constant_{name}{'.copy()' * is_copied}")
    result = "misfit(np.asarray(returned), table)" if with_data else "returned"
    exec(_SOURCE.format(arguments=", ".join(arguments), result=result), names)
    return numba.njit(names["cost"], nogil=True)


@numba.njit
def _misfit(predicted: np.ndarray, table: np.ndarray) -> float:
    if predicted.size != table.shape[1]:
        raise ValueError("the function must return one value for each datum")
    total = table.dtype.type(0)
    for datum, value in enumerate(predicted.flat):
        residual = value - table[0, datum]
        total += residual * residual
    return total

"""A user's numba function as a compiled cost, so that no call passes through Python."""

import ctypes
import functools
import json
import keyword
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from ..errors import StudyError
from ..model import CompiledModel
from ..model.objective import call_back
from .compiled_cost import FIRST_COLUMN, compiled, cost_source, note_residual, workings
from .inverse import Layers
from .python_calls import Calls

# A copy, which the function is free to change.
_WEIGHTS = """
own = scratch[count:]
for at in range(weights.size):
    own[at] = weights[at]
"""
_FIT = """
if flat.size != count:
    raise ValueError("the function must return one value for each datum")
for at, predicted in enumerate(flat.flat):
    {note}
"""
# Compiled code cannot tell one exception from another, so Python repeats the call and judges it.
_REJECTING = """
def cost(weights, table, scratch, numbers):
    try:
        return inner(weights, table, scratch, numbers)
    except Exception:
        pass
    for at in range(weights.size):
        numbers[numbers.size - weights.size + at] = weights[at]
    if call_back(int(numbers[numbers.size - weights.size - 1])) != np.inf:
        raise ValueError("the function raised an error")
    return np.inf
"""


def for_numba(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Lists as arrays: numba takes no list that is nested or mixes integers with floats."""
    return {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in arguments.items()
    }


class NumbaModel(CompiledModel):
    """Solvers call the function from compiled code; what Python raises names the true fault."""

    def __init__(
        self,
        bounds: tuple[np.ndarray, np.ndarray],
        function: Any,
        arguments: Mapping[str, Any],
        columns: Mapping[str, np.ndarray],
        layers: Layers,
        calls: Calls,
        *,
        rejects: bool,
    ) -> None:
        table, numbers = workings(layers, list(columns.values()))
        passed, constants = _passed(layers, arguments, columns, numbers)
        keep = (
            None
            if layers.data is None or layers.data.keep is None
            else tuple(layers.data.keep.tolist())
        )
        # Arrays are lent read-only. For a function that writes to one, the second cost copies them.
        lending, self._copying = (
            _compiled(
                function, _source(layers, passed.replace("lent(", lend)), constants, keep, rejects
            )
            for lend in ("read_only(", "np.copy(")
        )
        self._calls = calls
        if rejects:
            self._callback = ctypes.CFUNCTYPE(ctypes.c_double)(self._judge)
            numbers += [ctypes.cast(self._callback, ctypes.c_void_p).value or 0, *bounds[0]]
        residual = None if layers.data is None else calls.residual
        scratch = table.shape[1] + len(bounds[0])
        super().__init__(*bounds, lending, residual, table=table, scratch=scratch, numbers=numbers)

    def _judge(self) -> float:
        try:
            return self.cost_in_python(self._numbers[-self.size :].copy())
        except BaseException:  # `reraise` meets it again
            return math.nan

    def cost_in_python(self, weights: np.ndarray) -> float:
        cost = self._calls.cost(weights)
        return cost if math.isfinite(cost) else math.inf

    def _compiled(self, precision: str) -> Any:
        try:
            return super()._compiled(precision)
        except Exception:  # numba has no one kind of error for a write to a read-only array
            if self._function is not self._copying:
                self._function = self._copying
                return self._compiled(precision)
            self._calls.cost(self.feasible(np.clip(0.5, *self.bounds(precision))).astype(precision))
            raise

    def _call(self, weights: np.ndarray) -> float:
        try:
            return super()._call(weights)
        except ValueError:
            self._calls.cost(weights)
            raise


def _passed(
    layers: Layers,
    arguments: Mapping[str, Any],
    columns: Mapping[str, np.ndarray],
    numbers: list[float],
) -> tuple[str, str]:
    """The call's arguments as source code, and as JSON those that are compiled into it.

    Numbers are appended to `numbers`, so that cells that differ only in them share one compilation.
    """
    passed, constants = {}, {}
    for name, slot in layers.parameters.slots.items() if layers.parameters else ():
        if slot.size is None:
            passed[name] = f"{'int' * slot.is_integer}(values[{slot.start}])"
        else:
            passed[name] = (
                f"values[{slot.start}:{slot.span.stop}]{'.astype(np.int64)' * slot.is_integer}"
            )
    rows = "count" if layers.data is None else f"count // {layers.data.width}"
    for row, name in enumerate(columns, FIRST_COLUMN):
        passed[name] = f"lent(table[{row}, : {rows}])"
    for name, value in arguments.items():
        if isinstance(value, float) or (isinstance(value, int) and abs(value) <= 2**53):
            passed[name] = f"{type(value).__name__}(numbers[{len(numbers)}])"
            numbers.append(value)
        else:
            constants[f"constant_{name}"] = value
            passed[name] = f"{'lent' * isinstance(value, list)}(constant_{name})"
    for name in passed:
        if not name.isidentifier() or keyword.iskeyword(name):
            raise StudyError(f"{name!r} cannot be an argument's name. Use a Python name.")
    return ", ".join(f"{name}={code}" for name, code in passed.items()), json.dumps(constants)


def _source(layers: Layers, passed: str) -> str:
    data, is_named = layers.data, layers.parameters is not None
    lines = (
        [f"returned = function({passed})"]
        if is_named
        else [_WEIGHTS, f"returned = function(own, {passed})"]
    )
    is_added = data is None or data.factor is None
    if data is None:
        lines.append("total = returned")
    else:
        if data.width == 1 and data.keep is None:
            lines.append("flat = np.asarray(returned)")
        else:
            lines.append(
                f"flat = arranged(returned, count // {data.width}, keep, "
                f"{data.is_complex or data.width == 2})"
            )
        lines.append(_FIT.format(note=note_residual(layers, "predicted", "at", adding=is_added)))
    return cost_source(layers, "\n".join(lines), is_added=is_added, in_float64=is_named)


@functools.lru_cache(maxsize=64)
def _compiled(
    function: Any, source: str, constants: str, keep: tuple[bool, ...] | None, rejects: bool
) -> Any:
    names = {
        "function": function,
        "read_only": _read_only,
        "arranged": _arranged,
        "keep": np.array(keep or (), bool),
    }
    cost = compiled(source, names | for_numba(json.loads(constants)))
    return compiled(_REJECTING, {"inner": cost, "call_back": call_back}) if rejects else cost


@intrinsic
def _read_only(typing: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        context.nrt.incref(builder, array, args[0])
        return args[0]

    return array.copy(readonly=True)(array), emit


def _arranged(returned: Any, rows: int, keep: np.ndarray, may_be_complex: bool) -> np.ndarray:
    """For compiled code, what `Data.residuals` does to a prediction's shape."""
    raise NotImplementedError


@overload(_arranged)
def _compile_arranged(returned, rows, keep, may_be_complex):  # type: ignore[no-untyped-def]
    if isinstance(returned, types.BaseTuple):
        return lambda returned, rows, keep, may_be_complex: _arranged(
            np.column_stack(returned), rows, keep, may_be_complex
        )
    is_complex = isinstance(returned.dtype, types.Complex)
    element = np.complex128 if is_complex else np.float64

    def arranged(returned, rows, keep, may_be_complex):  # type: ignore[no-untyped-def]
        kept = returned[np.flatnonzero(keep)] if len(returned) == len(keep) else returned
        if len(kept) != rows or (is_complex and not may_be_complex):
            raise ValueError("the function must return one value for each datum")
        return kept.ravel().astype(element).view(np.float64)

    return arranged

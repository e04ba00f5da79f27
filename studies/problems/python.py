"""The user's own Python function as a problem."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np

from ..errors import StudyError
from ..model import CompiledModel, Model, broadcast_bounds, sum_of_squares
from ..readers import vector_numbers
from ..settings import REQUIRED, Bound, Count, Number, setting
from ..user_code import UserCode, check_call, fresh_copies
from .base import Arrays, File, Inputs, Problem, Sources
from .observations import real, with_errors
from .python_compiled import compile_cost, for_numba


class Python(Problem):
    """Your own function of the weights, plain or compiled with numba."""

    kind = "python"
    loaded_from = ("function", "data")
    external = ("function", "data")

    function: str = setting(REQUIRED, 'the function, as "model.py:name" or "package.module:name"')
    lower: Bound | list[Bound] = setting(REQUIRED, "lower bounds: one for all, or one each")
    upper: Bound | list[Bound] = setting(REQUIRED, "upper bounds: one for all, or one each")
    size: Count | None = setting(
        None, "number of parameters, if no bound is a list", ge=1, le=10**7
    )
    data: File | list[Number] | None = setting(
        None, "observed values or their file; without them the function returns the cost"
    )
    arguments: dict[str, Any] = setting({}, "keyword arguments of the function")

    def load(self, sources: Sources) -> Arrays:
        if self.data is None:
            return {}
        data = vector_numbers(sources.source(self.data, "data"), "data")
        return {"data": with_errors(sources, [data], real(data), None, None).values}

    def code(self, sources: Sources) -> UserCode:
        return sources.function(self.function, "function")

    def build(self, inputs: Inputs) -> Model:
        assert inputs.code is not None
        function, data = inputs.code.function(), inputs.arrays.get("data")
        lower, upper = broadcast_bounds(self.lower, self.upper, self._size())
        check_call(function, inputs.code.name, self.arguments)
        is_compiled = numba.extending.is_jitted(function)
        arguments = for_numba(self.arguments) if is_compiled else self.arguments
        call, remarks = fresh_copies(function, arguments), set[str]()
        residual = None if data is None else functools.partial(_residual, call, remarks, data)
        if is_compiled:
            model: Model = _NumbaModel(lower, upper, function, self.arguments, data, residual)
        else:
            model = Model(lower, upper, functools.partial(_cost, call, remarks, data), residual)
        model.remarks = remarks
        if data is not None:
            model.data_scale = sum_of_squares(data)
        return model

    def _size(self) -> int:
        lists = [len(bound) for bound in (self.lower, self.upper) if isinstance(bound, list)]
        size = self.size or max(lists, default=0)
        if not size:
            raise StudyError(
                "The number of parameters is unknown. Give lower or upper as a list with one "
                "value for each, or set size."
            )
        return size


class _NumbaModel(CompiledModel):
    """Solvers call the function from compiled code; what Python raises names the true fault."""

    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        function: Any,
        arguments: Mapping[str, Any],
        data: np.ndarray | None,
        residual: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        cost, numbers = compile_cost(function, arguments, with_data=data is not None)
        table = None if data is None else data[np.newaxis]
        super().__init__(
            lower, upper, cost, residual, table=table, scratch=len(lower), numbers=numbers
        )
        call = fresh_copies(function, for_numba(arguments))
        self._from_python = functools.partial(_cost, call, self.remarks, data)
        self._copying = compile_cost(function, arguments, with_data=data is not None, copying=True)[
            0
        ]

    def objective(self, precision: str) -> Any:
        try:
            return super().objective(precision)
        except numba.core.errors.NumbaError:
            if self._function is not self._copying:  # it may write to an argument
                self._function = self._copying
                return self.objective(precision)
            self._from_python(np.clip(0.5, *self.bounds(precision)).astype(precision))
            raise

    def _call(self, weights: np.ndarray) -> float:
        try:
            return super()._call(weights)
        except ValueError:
            self._from_python(weights)
            raise


def _unmasked(returned: Any, remarks: set[str]) -> np.ndarray:
    if type(returned) is np.ndarray:
        return returned
    if isinstance(returned, list | tuple) and np.ma.MaskedArray in map(type, returned):
        returned = np.ma.stack(returned)
    if not np.ma.is_masked(returned):
        return np.asarray(returned)
    remarks.add("the function returned masked values, which count as NaN")
    return np.where(returned.mask, np.nan, returned.data)


def _residual(
    call: Callable[..., Any], remarks: set[str], data: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    predicted = _unmasked(call(weights.copy()), remarks)
    if predicted.size != data.size or predicted.dtype.kind not in "fiub":
        raise ValueError(
            f"the function must return {data.size} real numbers, one for each datum, but returned "
            f"{predicted.size} of type {predicted.dtype}"
        )
    return predicted.ravel() - data.astype(weights.dtype, copy=False)


def _cost(
    call: Callable[..., Any], remarks: set[str], data: np.ndarray | None, weights: np.ndarray
) -> float:
    if data is not None:
        return sum_of_squares(_residual(call, remarks, data, weights))
    cost = call(weights.copy())
    if isinstance(cost, float):
        return cost
    array = _unmasked(cost, remarks)
    if array.size != 1 or array.dtype.kind not in "fiub":
        raise ValueError(
            f"without data the function must return one real number, the cost, but returned "
            f"{array.size} of type {array.dtype}; set data in [problem] to fit predicted values"
        )
    return float(array.item())

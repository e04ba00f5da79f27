"""The user's own Python function as a problem."""

import functools
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numba
import numpy as np

from ..errors import StudyError
from ..model import CompiledModel, Model, broadcast_bounds, sum_of_squares
from ..readers import read_bytes, read_vector
from ..settings import REQUIRED, Bound, Count, Number, setting
from .base import Arrays, Inputs, Problem, Sources, is_attachment
from .python_compiled import compile_cost, for_numba
from .user_code import UserCode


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
    data: str | list[Number] | None = setting(
        None, "observed values or their file; without them the function returns the cost"
    )
    arguments: dict[str, Any] = setting({}, "keyword arguments of the function")

    def load(self, sources: Sources) -> Arrays:
        return {} if self.data is None else {"data": read_vector(sources.find(self.data), "data")}

    def code(self, sources: Sources) -> UserCode:
        if is_attachment(self.function):
            given = sources.find(self.function)
            if not callable(given):
                raise StudyError('function must be a function, or text such as "model.py:forward".')
            return UserCode(self.function, getattr(given, "__name__", "function"), given=given)
        place, _, name = self.function.rpartition(":")
        if not place or not name:
            raise StudyError(
                f'function = "{self.function}" must name a file or module and a function, '
                'such as "model.py:forward".'
            )
        if not place.endswith(".py"):
            return UserCode(self.function, name, str(sources.folder), module=place)
        path: Path = sources.find(place)
        return UserCode(self.function, name, str(path.parent), str(path), read_bytes(path))

    def build(self, inputs: Inputs) -> Model:
        assert inputs.code is not None
        function, data = inputs.code.function(), inputs.arrays.get("data")
        lower, upper = broadcast_bounds(self.lower, self.upper, self._size())
        _check_call(function, inputs.code.name, self.arguments)
        is_compiled = numba.extending.is_jitted(function)
        arguments = for_numba(self.arguments) if is_compiled else self.arguments
        call = functools.partial(function, **arguments)
        residual = None if data is None else functools.partial(_residual, call, data)
        if is_compiled:
            return _NumbaModel(lower, upper, function, self.arguments, data, residual)
        return Model(lower, upper, functools.partial(_cost, call, data), residual)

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
        call = functools.partial(function, **for_numba(arguments))
        self._from_python = functools.partial(_cost, call, data)

    def objective(self, precision: str) -> Any:
        try:
            return super().objective(precision)
        except numba.core.errors.NumbaError:
            self._from_python(np.clip(0.5, *self.bounds(precision)).astype(precision))
            raise

    def _call(self, weights: np.ndarray) -> float:
        try:
            return super()._call(weights)
        except ValueError:
            self._from_python(weights)
            raise


def keywords(function: Callable[..., Any]) -> set[str] | None:
    """The keyword arguments that a function takes after the weights; None if it takes any."""
    signature = _signature(function)
    if signature is None:
        return None
    parameters = list(signature.parameters.values())
    if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return {parameter.name for parameter in parameters[1:]}


def argument_defaults(function: Callable[..., Any]) -> dict[str, Any]:
    """The defaults of a function's arguments that a study file could spell."""
    signature = _signature(function)
    return {
        name: parameter.default
        for name, parameter in (signature.parameters.items() if signature else ())
        if isinstance(parameter.default, int | float | str)
    }


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(getattr(function, "py_func", function))
    except (TypeError, ValueError):
        return None


def _check_call(function: Callable[..., Any], name: str, arguments: Mapping[str, Any]) -> None:
    signature = _signature(function)
    try:
        if signature is not None:
            signature.bind(None, **arguments)
    except TypeError as error:
        raise StudyError(
            f"{name}{signature} cannot be called with the weights and this study's arguments: "
            f"{error}. Set each argument in [problem.arguments] or as a factor."
        ) from None


def _residual(call: Callable[..., Any], data: np.ndarray, weights: np.ndarray) -> np.ndarray:
    predicted = np.asarray(call(weights.copy()))
    if predicted.size != data.size or predicted.dtype.kind not in "fiub":
        raise ValueError(
            f"the function must return {data.size} real numbers, one for each datum, but returned "
            f"{predicted.size} of type {predicted.dtype}"
        )
    return predicted.ravel() - data.astype(weights.dtype, copy=False)


def _cost(call: Callable[..., Any], data: np.ndarray | None, weights: np.ndarray) -> float:
    if data is not None:
        return sum_of_squares(_residual(call, data, weights))
    cost = call(weights.copy())
    if isinstance(cost, float):
        return cost
    array = np.asarray(cost)
    if array.size != 1 or array.dtype.kind not in "fiub":
        raise ValueError(
            f"without data the function must return one real number, the cost, but returned "
            f"{array.size} of type {array.dtype}; set data in [problem] to fit predicted values"
        )
    return float(array.item())

"""Call a user's function from Python, through the layers of its problem."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..model import sum_of_squares
from ..model.data import unmasked
from ..user_code import fresh_copies
from .inverse import Layers
from .parameters import Parameters


class Calls:
    """`cost` and `residual` of a solver's weights. `arguments` holds the table's columns too."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Mapping[str, Any],
        layers: Layers,
        reject_on: Sequence[str],
    ) -> None:
        self.remarks: set[str] = set()
        self.rejected = [0]
        self._layers, self._data, self._reject_on = layers, layers.data, reject_on
        self._call = fresh_copies(function, arguments, by_name=layers.parameters is not None)
        self._parameters = layers.parameters
        if layers.parameters is not None:
            self._call = _by_name(self._call, layers.parameters)

    def cost(self, weights: np.ndarray) -> float:
        if self._data is not None:
            return self._layers.loss.total(self.residual(weights))
        values = weights if self._parameters is None else self._values(weights)
        if values is None:
            return math.inf
        try:
            cost = self._call(values.copy())
        except Exception as error:
            self._reject_or_raise(error)
            return math.inf
        if not isinstance(cost, float):
            cost = self._number(cost)
        if self._parameters is None:
            return cost
        return (
            cost + sum_of_squares(self._parameters.prior_residuals(values))
            if self._layers.has_prior
            else cost
        )

    def residual(self, weights: np.ndarray) -> np.ndarray:
        assert self._data is not None
        values = weights if self._parameters is None else self._values(weights)
        if values is None:
            return self._undefined(weights)
        try:
            returned = self._call(values.copy())
        except Exception as error:
            self._reject_or_raise(error)
            return self._undefined(weights)
        residuals = self._data.residuals(returned, self.remarks, values.dtype)
        return residuals if self._parameters is None else self._layers.with_prior(residuals, values)

    def _values(self, weights: np.ndarray) -> np.ndarray | None:
        assert self._parameters is not None
        values, region = self._parameters.space.values(weights), self._layers.region
        return values if region is None or region.broken(values) is None else None

    def _undefined(self, weights: np.ndarray) -> np.ndarray:
        assert self._data is not None
        return self._layers.with_prior(np.full(self._data.size, np.nan), weights)

    def _reject_or_raise(self, error: Exception) -> None:
        names = {kind.__name__ for kind in type(error).__mro__}
        if not any(name.rpartition(".")[2] in names for name in self._reject_on):
            raise error
        self.rejected[0] += 1
        if len(self.remarks) < 3:
            self.remarks.add(f"reject_on caught {type(error).__name__}: {str(error)[:200]}")

    def _number(self, returned: Any) -> float:
        array = unmasked(returned, self.remarks)
        if array.size != 1 or array.dtype.kind not in "fiub":
            raise ValueError(
                f"without data the function must return one real number, the cost, but returned "
                f"{array.size} of type {array.dtype}; set data, and response for a table, in "
                "[problem] to fit predicted values"
            )
        return float(array.item())


def _by_name(call: Callable[..., Any], parameters: Parameters) -> Callable[[np.ndarray], Any]:
    places = [
        (name, slot.start if slot.size is None else slice(slot.start, slot.span.stop))
        for name, slot in parameters.slots.items()
    ]
    integers = [(name, slot.size) for name, slot in parameters.slots.items() if slot.is_integer]

    def by_name(values: np.ndarray) -> Any:
        named: dict[str, Any] = {name: values[place] for name, place in places}
        for name, size in integers:
            named[name] = int(named[name]) if size is None else named[name].astype(np.int64)
        return call(**named)

    return by_name

"""A local search by SciPy from the annealer's best weights, within the bounds and the budget."""

import contextlib
import math
import warnings
from dataclasses import dataclass

import numpy as np

from ...model import LinearModel, Model, sum_of_squares

_MOST_ITERATIONS = 2000
_RESERVED_ITERATIONS = 200


@dataclass
class Polished:
    weights: np.ndarray
    cost: float
    calls: int = 0


class _Halt(Exception):
    """Leaves SciPy at once: the budget is spent, or the model raised `__cause__`."""


def polish_reserve(model: Model, budget: int) -> int:
    """How much of a budget the annealer leaves for the polish."""
    if isinstance(model, LinearModel):
        return min(budget - 1, 1)
    return min(budget // 5, _RESERVED_ITERATIONS * (model.free.size + 1))


def polish(model: Model, weights: np.ndarray, cost: float, budget: int) -> Polished:
    """The lowest point that the search evaluates, or the given one."""
    if budget < 1 or not model.free.size:
        return Polished(weights, cost)
    if isinstance(model, LinearModel):  # convex, so the start does not matter
        solved = model.cost(model.bounded_solution)
        return Polished(
            *((model.bounded_solution, solved) if solved < cost else (weights, cost)), 1
        )
    search = _Search(model, weights, cost, min(budget, _MOST_ITERATIONS * (model.free.size + 1)))
    try:
        # SciPy gives up with a ValueError where a derivative is not finite.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            search.descend()
    except _Halt as halt:
        if halt.__cause__ is not None:
            raise halt.__cause__ from None
    return search.best


class _Search:
    """The free weights and the cost in units near 1, which SciPy's tolerances assume."""

    def __init__(self, model: Model, weights: np.ndarray, cost: float, budget: int) -> None:
        self.best = Polished(weights, cost)
        self._model, self._start, self._budget = model, weights, budget
        self._lower, self._upper = model.lower[model.free], model.upper[model.free]
        ranges, sizes = self._upper - self._lower, np.abs(weights[model.free])
        self._units = np.maximum(sizes, np.where(np.isfinite(ranges), 1e-3 * ranges, sizes == 0))
        self._cost_unit = abs(cost) or 1.0

    def descend(self) -> None:
        from scipy import optimize

        start = self._start[self._model.free] / self._units
        bounds = optimize.Bounds(self._lower / self._units, self._upper / self._units)
        if self._model.residual is None:
            options = {"ftol": 1e-15, "gtol": 1e-12, "maxfun": self._budget}
            optimize.minimize(self._cost, start, jac="3-point", bounds=bounds, options=options)
        else:
            tolerances = {"ftol": 1e-14, "xtol": 1e-14, "gtol": None, "max_nfev": self._budget}
            optimize.least_squares(self._residual, start, bounds=bounds, **tolerances)

    def _cost(self, scaled: np.ndarray) -> float:
        return self._evaluate(scaled)[0] / self._cost_unit

    def _residual(self, scaled: np.ndarray) -> np.ndarray:
        return self._evaluate(scaled)[1] / math.sqrt(self._cost_unit)

    def _evaluate(self, scaled: np.ndarray) -> tuple[float, np.ndarray]:
        if self.best.calls >= self._budget or not np.isfinite(scaled).all():
            raise _Halt
        model, weights, residual = self._model, self._start.copy(), np.empty(0)
        weights[model.free] = np.clip(scaled * self._units, self._lower, self._upper)
        self.best.calls += 1
        try:
            if model.residual is None:
                cost = model.cost(weights)
            else:
                residual = model.residual(weights)
                cost = sum_of_squares(residual)
        except Exception as error:
            raise _Halt from error
        if cost < self.best.cost:
            self.best.weights, self.best.cost = weights, cost
        return cost, residual

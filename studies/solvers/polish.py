"""A local search by SciPy from a run's best weights, within the bounds and the budget."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model import LinearModel, Model
from ..model.differences import Differences
from .constrained import follow_constraints

_MOST_ITERATIONS = 2000
_RESERVED_ITERATIONS = 200
_MOST_CALIBRATIONS = 4
_FAR = 1e6  # units; SciPy scales its steps by the distance to a bound, unless that is infinite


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
    return min(budget // 5, _RESERVED_ITERATIONS * (model.continuous.size + 1))


def polish(
    model: Model, weights: np.ndarray, cost: float, budget: int, step: float | None = None
) -> Polished:
    """The lowest point that the search evaluates, or the given one."""
    if budget < 1 or not model.continuous.size:
        return Polished(weights, cost)
    if isinstance(model, LinearModel):  # convex, so the start does not matter
        solved = model.cost(model.bounded_solution)
        return Polished(
            *((model.bounded_solution, solved) if solved < cost else (weights, cost)), 1
        )
    search = _Search(
        model, weights, cost, min(budget, _MOST_ITERATIONS * (model.continuous.size + 1))
    )
    return _searched(search, lambda: search.complete(step))


def descend(model: Model, weights: np.ndarray, cost: float, budget: int) -> Polished:
    """A single quick descent, for a caller that makes many."""
    search = _Search(model, weights, cost, budget)
    return _searched(search, search.descend_plainly)


def _searched(search: "_Search", go: Callable[[], None]) -> Polished:
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            go()
    except _Halt as halt:
        if halt.__cause__ is not None:
            raise halt.__cause__ from None
    return search.best


class _Search:
    """The free weights and the cost in units near 1, which SciPy's tolerances assume."""

    def __init__(self, model: Model, weights: np.ndarray, cost: float, budget: int) -> None:
        self.best = Polished(weights, cost)
        self._model, self._budget, self._moved = model, budget, model.continuous
        self._lower, self._upper = model.lower[model.continuous], model.upper[model.continuous]
        self._rounding = 0.0  # of the absolute loss's corner
        self._last = np.empty(0), np.empty(0)

    def complete(self, step: float | None) -> None:
        """First with SciPy's own differences, which cost least; then with measured ones."""
        # SciPy gives up with a ValueError where a derivative is not finite.
        if self._model.loss.name == "absolute":
            typical = self.best.cost / self._model.loss.data_size
            for self._rounding in typical * np.geomspace(1e-1, 1e-9, 5):
                with contextlib.suppress(ValueError):
                    self._descend_with_care(step)
        elif step is None:
            with contextlib.suppress(ValueError):
                self.descend_plainly()
        for _ in range(_MOST_CALIBRATIONS):
            before = self.best.cost
            with contextlib.suppress(ValueError):
                self._descend_with_care(step)
            with contextlib.suppress(ValueError):
                self._follow_constraints(step)
            if not before - self.best.cost > 1e-6 * abs(before):
                break

    def _units(self) -> np.ndarray:
        ranges, sizes = self._upper - self._lower, np.abs(self.best.weights[self._moved])
        return np.maximum(sizes, np.where(np.isfinite(ranges), 1e-3 * ranges, sizes == 0))

    def descend_plainly(self) -> None:
        units = self._units()
        start = self.best.weights[self._moved] / units
        self._descend(start, np.zeros_like(start), units, None)

    def _descend_with_care(self, step: float | None) -> None:
        if self._model.jacobian is not None:
            self.descend_plainly()
        else:
            start, units, differences = self._calibrated(step)
            self._descend(np.zeros_like(start), start, units, differences)

    def _calibrated(self, step: float | None) -> tuple[np.ndarray, np.ndarray, Differences]:
        """The best point, the change in each weight that doubles its cost, and derivatives."""
        if self._model.space is not None:
            self.best.weights = self._model.space.in_order(self.best.weights)
        start, is_cost = self.best.weights[self._moved], self._model.residual is None
        differences = Differences(self._values, self._lower, self._upper)
        if step is None:
            differences.calibrate(start, self._values(start), is_cost=is_cost)
        else:
            differences.fix_steps(start, self._values(start), step * self._units())
        level = abs(self.best.cost) or 1.0
        _, changes, bends = zip(*differences.stencils, strict=True)
        if is_cost:
            effects = np.maximum(np.divide(changes, level), np.sqrt(np.divide(bends, level)))
        else:
            effects = np.divide(changes, math.sqrt(level))
        units = np.where(
            effects > 0, differences.steps / np.where(effects > 0, effects, 1), self._units()
        )
        return start, np.minimum(units, self._upper - self._lower), differences

    def _follow_constraints(self, step: float | None) -> None:
        """The searches above stop where they first meet a constraint or an order."""
        model = self._model
        if model.space is None or not (model.region or model.space.runs):
            return
        _, units, differences = self._calibrated(step)

        def cost(point: np.ndarray) -> float:
            values = self._values(point)
            return float(values[0]) if model.residual is None else model.loss.total(values)

        def gradient(point: np.ndarray) -> np.ndarray:
            values = self._values(point)
            slopes = differences.jacobian(point, values)
            if model.residual is None:
                return slopes[0]
            return 2 * (model.loss.slopes(values, self._rounding)[0] * values) @ slopes

        follow_constraints(model, self.best.weights, units, differences.steps, cost, gradient)

    def _descend(
        self, start: np.ndarray, origin: np.ndarray, units: np.ndarray, careful: Differences | None
    ) -> None:
        from scipy import optimize

        is_cost, level = self._model.residual is None, abs(self.best.cost) or 1.0
        level = level if is_cost else math.sqrt(level)
        lower, upper = (self._lower - origin) / units, (self._upper - origin) / units
        if careful:
            lower[lower < -_FAR], upper[upper > _FAR] = -np.inf, np.inf

        def point(scaled: np.ndarray) -> np.ndarray:
            return np.clip(origin + scaled * units, self._lower, self._upper)

        def values(scaled: np.ndarray) -> Any:
            found = self._values(point(scaled)) / level
            return found[0] if is_cost else found

        def slopes(scaled: np.ndarray) -> np.ndarray:
            if careful is None:
                return self._model.jacobian[:, self._moved] * (units / level)
            at = point(scaled)
            found = careful.jacobian(at, self._values(at)) * units / level
            return found[0] if is_cost else found

        bounds = optimize.Bounds(lower, upper)
        if is_cost:
            options = {"ftol": 1e-15, "gtol": 1e-12, "maxfun": self._budget}
            jac = slopes if careful else "3-point"
            optimize.minimize(values, start, jac=jac, bounds=bounds, options=options)
        else:
            tolerances = {"ftol": 1e-14, "xtol": 1e-14, "gtol": None, "max_nfev": self._budget}
            if careful:  # SciPy's first step is as long as its start, so start away from 0
                origin, start = origin - units, start + 1
                bounds, tolerances["xtol"] = optimize.Bounds(lower + 1, upper + 1), 1e-10
            jac = slopes if careful or self._model.jacobian is not None else "2-point"
            loss = self._model.loss.for_scipy(level, self._rounding)
            optimize.least_squares(values, start, jac, bounds, loss=loss, **tolerances)

    def _values(self, point: np.ndarray) -> np.ndarray:
        """The residuals, or the cost alone."""
        if np.array_equal(point, self._last[0]):
            return self._last[1]
        if self.best.calls >= self._budget:
            raise _Halt
        if not np.isfinite(point).all():
            raise ValueError("the search has lost its way")
        model, weights = self._model, self.best.weights.copy()
        weights[self._moved] = point
        self.best.calls += 1
        try:
            if model.residual is None:
                values = np.array([cost := model.cost(weights)])
            else:
                cost = model.loss.total(values := model.residual(weights))
        except Exception as error:
            raise _Halt from error
        if cost < self.best.cost:
            self.best.weights, self.best.cost = weights, cost
        self._last = point.copy(), values
        return values

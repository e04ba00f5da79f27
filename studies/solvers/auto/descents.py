"""A quasi-Newton search, which gives up as soon as it is not worth its evaluations.

It is one start among many. So besides converging, it stops when its recent gains are small beside
its distance from the run's best cost: it is then bound for a worse minimum. It moves no parameter
that is a whole number. For what "tuned" means here, see portfolio.py.
"""

import contextlib
import math

import numpy as np

from ...model.differences import forward_differences
from ..cube import Cube


def descend_by_gradient(
    cube: Cube, start: np.ndarray, most_calls: float
) -> tuple[np.ndarray, float]:
    """Search from a point of the cube. Returns the weights of its lowest cost, and that cost.

    It ends in the iteration past `most_calls`.
    """
    search = _QuasiNewton(cube, start, most_calls)
    with contextlib.suppress(_Stalled):
        search.run()
    return search.lowest()


class _Stalled(Exception):
    """Raised through SciPy to end its search."""


class _QuasiNewton:
    """SciPy's SLSQP (Kraft 1988), or L-BFGS-B (Byrd et al. 1995), with forward differences.

    Both first take the Hessian to be the identity, so the problem's units matter. From the point x
    of the cube and the cost f, SciPy therefore gets

        z = BOX_WIDTH x,    F(z) = (f(x) - f(start)) / unit,

    with the unit for which the gradient of F at the start has the length FIRST_SLOPE.
    """

    MOST_FOR_SLSQP = 100  # parameters; beyond them its dense algebra takes too long
    # With these, the true curvature is usually well above 1. The first steps are then too long
    # rather than too short, and a line search mends that at once. Both values are tuned.
    BOX_WIDTH = 10
    FIRST_SLOPE = 1e4
    HUGE_COST = 1e30  # stands for infinity, through which a line search cannot interpolate
    # Of each range. A shorter step has less truncation error and more rounding error; tuned.
    DIFFERENCE_STEP = 1e-9
    # The search stalls when PATIENCE iterations gain no more than HOPELESS of the gap to the run's
    # best cost (both tuned), or than ROUNDING of the cost, which is some 500 units of rounding.
    PATIENCE = 3
    HOPELESS = 1e-3
    ROUNDING = 1e-13

    def __init__(self, cube: Cube, start: np.ndarray, most_calls: float) -> None:
        model = cube.evaluator.model
        self._cube, self._start = cube, start
        self._moved = np.flatnonzero(~model.is_whole[model.free])
        self._last_call = cube.evaluator.evaluations + most_calls
        self._trial = start.copy()
        self._known_costs: dict[bytes, float] = {}  # SciPy and the gradient ask for the same ones
        self._history: list[float] = []  # the cost at each iteration

    def run(self) -> None:
        from scipy import optimize

        width, first = self.BOX_WIDTH, self._start[self._moved]
        first_gradient = self._gradient(first)
        first_cost = self._history[0]
        unit = float(np.linalg.norm(first_gradient)) / self.FIRST_SLOPE / width
        if not 0 < unit < math.inf:
            return

        def scaled_cost(z: np.ndarray) -> float:
            return min((self._cost(z / width) - first_cost) / unit, self.HUGE_COST)

        def scaled_gradient(z: np.ndarray) -> np.ndarray:
            is_first = np.array_equal(z, first * width)
            return (first_gradient if is_first else self._gradient(z / width)) / unit / width

        optimize.minimize(
            scaled_cost,
            first * width,
            jac=scaled_gradient,
            method="SLSQP" if len(first) <= self.MOST_FOR_SLSQP else "L-BFGS-B",
            bounds=optimize.Bounds(*(width * side[self._moved] for side in self._cube.reach)),
            tol=1e-30,  # this and maxiter are out of reach, so that `_has_stalled` decides
            options={"maxiter": 10**6},
        )

    def lowest(self) -> tuple[np.ndarray, float]:
        key = min(self._known_costs, key=self._known_costs.__getitem__)
        self._trial[self._moved] = np.frombuffer(key)
        return self._cube.weights(self._trial), self._known_costs[key]

    def _cost(self, point: np.ndarray) -> float:
        key = point.tobytes()
        if key not in self._known_costs:
            self._trial[self._moved] = point
            self._known_costs[key] = self._cube.cost(self._trial)
        return self._known_costs[key]

    def _costs(self, points: np.ndarray) -> np.ndarray:
        trials = np.tile(self._start, (len(points), 1))
        trials[:, self._moved] = points
        return self._cube.costs(trials)

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        """By steps towards the cube's middle. A slope that is not finite counts as 0.

        SciPy asks for one gradient an iteration, so this is also where the search is ended.
        """
        cost = self._cost(point)
        self._history.append(cost)
        if self._has_stalled():
            raise _Stalled
        steps = np.where(point > 0.5, -self.DIFFERENCE_STEP, self.DIFFERENCE_STEP)
        slopes = forward_differences(self._costs, point, cost, steps, takes_rows=True)
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def _has_stalled(self) -> bool:
        evaluator, cost = self._cube.evaluator, self._history[-1]
        if cost == math.inf or evaluator.evaluations > self._last_call:
            return True
        least_gain = max(self.HOPELESS * (cost - evaluator.best_cost), self.ROUNDING * abs(cost))
        return not _recent_gain(self._history, self.PATIENCE) > least_gain


def _recent_gain(costs: list[float], iterations: int) -> float:
    """How far the cost fell over the last iterations; infinity, until there have been so many."""
    return costs[-1 - iterations] - costs[-1] if len(costs) > iterations else math.inf

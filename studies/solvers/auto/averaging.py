"""Minimise the mean of a noisy model, by descents with wide steps and then by averaging.

A descent is a trust-region method on the quadratic that a `NoisySurface` measures. It reaches its
floor when the gain that is left could be noise. Several descents look for the lowest valley. The
best goes on, with twice the repeats each time that it meets its floor again. The run's best point
is that descent's, and never a lucky draw. The numbers here are tuned choices.
"""

import math

import numpy as np

from ...model.noisy_surface import BEND_NOISE, Mean, NoisySurface, Shape
from ..constrained import FIRST_RADIUS
from ..cube import Cube
from ..evaluator import Evaluator
from ..starts import first_finite
from .evolution import default_population, evolve
from .stages import Stage

_EXPLORING_SHARE, _MOST_DESCENTS = 0.5, 40  # of the budget, and in number
_MOST_ITERATIONS = 100  # of one descent, while exploring
_PATIENCE, _HOPELESS = 4, 0.05  # it gives up if so many gain less than this of the gap to the best
_RACE_SHARE, _MOST_RACED = 0.1, 4  # of the budget, for telling apart descents that end about level
_CALLS_FOR_CMA = 100  # for each parameter: the least that is worth a run of CMA-ES
_CMA_SIGMA = 0.2

_SURE = 2.5  # standard errors
_FLOOR = 3.0  # times the gain that noise alone would promise
_SHRINKAGE, _GROWTH, _MOST_TRIALS = 0.3, 2.5, 6


def search_noisy(evaluator: Evaluator, random: np.random.Generator, start: np.ndarray) -> None:
    evaluator.stage = Stage.AVERAGING
    start, cost = first_finite(evaluator, evaluator.cost, start, evaluator.left)
    evaluator.hold_best(start, cost)
    ends = [_Descent(evaluator, random, start)]
    ends[0].explore(math.inf)
    needed = evaluator.evaluations
    while len(ends) < _MOST_DESCENTS:
        left = _EXPLORING_SHARE * evaluator.limit - evaluator.evaluations
        if left < needed:
            break
        best = min(ends, key=lambda each: each.cost)
        start = _another_start(evaluator, random, best.weights, len(ends), left - needed)
        ends.append(_Descent(evaluator, random, start))
        ends[-1].explore(best.cost)
    _winner(ends, int(_RACE_SHARE * evaluator.limit)).refine()


def _another_start(
    evaluator: Evaluator, random: np.random.Generator, best: np.ndarray, number: int, spare: float
) -> np.ndarray:
    """In turn: a random point, the end of CMA-ES, and the best with one whole number changed."""
    model, start = evaluator.model, evaluator.model.any_point(random)
    size, whole = model.free.size, np.flatnonzero(model.is_whole)
    if number % 3 == 0 and whole.size:
        best[random.choice(whole)] += random.choice([-1, 1])
        return model.feasible(best.clip(model.lower, model.upper))
    is_suitable = (model.residual is None or whole.size) and model.is_bounded and model.has_room
    if number % 3 == 2 and is_suitable and spare / 2 > _CALLS_FOR_CMA * size:
        cube, growth = Cube(evaluator, random), 1 + number // 2
        calls = min(spare / 2, 2 * _CALLS_FOR_CMA * size * growth)
        population = int(default_population(size) * max(calls / _CALLS_FOR_CMA / size / 2, 1))
        weights, cost = evolve(cube, cube.point(start), _CMA_SIGMA, population, calls)
        return weights if cost < math.inf else start
    return start


def _winner(ends: list["_Descent"], calls: int) -> "_Descent":
    """The lowest end. Those that noise might have put behind it are averaged again with it."""
    ends = sorted(ends, key=lambda each: each.cost)
    rivals = ends[:1]
    for end in ends[1:]:
        is_level = end.cost - ends[0].cost < 2 * _SURE * math.hypot(end.error, ends[0].error)
        if is_level and len(rivals) < _MOST_RACED and not any(map(end.is_beside, rivals)):
            rivals.append(end)
    for rival in rivals if len(rivals) > 1 else ():
        rival.average(max(calls // len(rivals), 2))
    return min(rivals, key=lambda each: each.cost)


class _Descent:
    def __init__(
        self, evaluator: Evaluator, random: np.random.Generator, weights: np.ndarray
    ) -> None:
        self._evaluator, self._model = evaluator, evaluator.model
        self._is_cost = self._model.residual is None
        weights = self._model.space.in_order(weights) if self._model.space else weights
        self._boundary = self._model.boundary(weights)
        self._surface = NoisySurface(self._values, self._boundary, random, is_cost=self._is_cost)
        self._point, self._radius = self._boundary.point(weights), FIRST_RADIUS
        self._centre = self._mean(self._point, 1)

    @property
    def weights(self) -> np.ndarray:
        return self._model.wrapped(self._boundary.weights(self._point))

    @property
    def cost(self) -> float:
        return self._cost(self._centre)

    @property
    def error(self) -> float:
        return self._error(self._centre)

    def is_beside(self, other: "_Descent") -> bool:
        """Whether the two lie in one valley, as far as the noise lets that be told."""
        gaps = np.abs(self._point - other._point)
        is_whole = self._model.is_whole
        is_same = np.round(self.weights[is_whole]) == np.round(other.weights[is_whole])
        return bool(is_same.all() and (gaps <= self._surface.widths + other._surface.widths).all())

    def average(self, calls: int) -> None:
        self._centre = self._surface.mean(self._point, calls, is_centre=True)

    def explore(self, best_cost: float) -> None:
        """Descend to the floor, or until there is no hope of reaching `best_cost`."""
        costs, floors = [self.cost], 0
        while costs[-1] < math.inf and len(costs) <= _MOST_ITERATIONS and floors < 2:
            floors = 0 if self._iterate(1) else floors + 1
            costs.append(self.cost)
            if self.cost < best_cost:
                self._evaluator.hold_best(self.weights, self.cost)
            gap = self.cost - best_cost
            if len(costs) > _PATIENCE and costs[-1 - _PATIENCE] - self.cost < _HOPELESS * gap:
                return

    def refine(self) -> None:
        """Spend the rest of the budget. The last step is not tried: the fresh average follows."""
        evaluator, repeats = self._evaluator, 1
        while not evaluator.is_over:
            evaluator.hold_best(self.weights, self.cost)
            each = self._surface.calls(is_thorough=repeats > 1) + self._centre_calls(2)
            if is_last := evaluator.left < 2.5 * each * repeats:
                repeats = max(evaluator.left // each, 1)
            if self._centre.calls < self._centre_calls(repeats):
                self.average(self._centre_calls(repeats))
            self._radius = max(self._radius, (self._surface.widths / self._boundary.units).max())
            repeats *= 1 if self._iterate(repeats, is_last=is_last) else 2
            evaluator.hold_best(self.weights, self.cost)
            if is_last and evaluator.left:
                self.average(evaluator.left)

    def _iterate(self, repeats: int, *, is_last: bool = False) -> bool:
        """Measure the slopes, and take a step. Returns whether it gained more than noise would."""
        boundary, centre = self._boundary, self._centre
        shape = self._surface.measure(self._point, centre, repeats, is_thorough=repeats > 1)
        if shape is None:
            return False
        gradient, hessian, false_gain = self._quadratic(shape)
        for _ in range(_MOST_TRIALS if np.isfinite(hessian).all() else 0):
            trial = boundary.lowest(self._point, gradient, hessian, self._radius)
            if trial is None:
                self._radius *= _SHRINKAGE
                continue
            step = (trial - self._point) / boundary.units
            promised = -float(step @ (gradient + hessian @ step / 2))
            is_gain, length = promised > _FLOOR * false_gain, float(np.abs(step).max())
            if is_last and np.linalg.norm(np.linalg.solve(shape.axes.T, step)) <= 1:
                self._point = trial  # within the ellipsoid, the quadratic is to be trusted
                return is_gain
            found = self._mean(trial, repeats if is_gain else 2 * repeats)
            gained = self.cost - self._cost(found)
            doubt = _SURE * math.hypot(self.error, self._error(found))
            if gained + doubt < promised / 4:
                self._radius = _SHRINKAGE * min(length, self._radius)
            elif gained > promised / 2:
                self._radius = max(self._radius, _GROWTH * length)
            if gained > -doubt:
                self._point, self._centre = trial, found
                return is_gain
        return False

    def _quadratic(self, shape: Shape) -> tuple[np.ndarray, np.ndarray, float]:
        """The gradient, a convex Hessian, and the gain that their noise alone would promise.

        Along an axis with the curvature h, a slope's variance v promises v / 2h on average.
        """
        value, axes, variance = self._centre.value, shape.axes, shape.variance
        if self._is_cost:
            gradient, hessian, least = (
                shape.jacobian[0],
                shape.hessian,
                BEND_NOISE * math.sqrt(variance),
            )
        else:
            gradient, hessian = self._model.loss.quadratic(value, shape.jacobian)
            least = (
                2
                * variance
                * np.linalg.norm(hessian)
                / (2 * np.linalg.norm(shape.jacobian.T @ shape.jacobian) or 1)
            )
        curvatures, turned = np.linalg.eigh(np.nan_to_num(axes @ hessian @ axes.T))
        curvatures = np.maximum(np.abs(curvatures), max(least, 1e-300))
        frame = np.linalg.solve(axes, turned)
        if self._is_cost:
            false_gain = float(np.sum(variance / 2 / curvatures))
        else:  # the gradient 2 J'r has noise from J and from r, which is spread over the data
            weight = least / (2 * variance) if variance else 1.0
            of_centre = weight * self._surface.variance / max(self._centre.calls, 1)
            of_slopes = 2 * weight**2 * float(value @ value) * variance / curvatures
            false_gain = float(np.sum(of_centre + of_slopes)) / len(value)
        return gradient, frame * curvatures @ frame.T, false_gain

    def _centre_calls(self, repeats: int) -> int:
        """Enough to measure the noise. Residuals at the centre also bear on every slope."""
        if self._is_cost:
            return 2 + repeats
        return 2 if repeats == 1 else repeats * len(self._point)

    def _mean(self, point: np.ndarray, repeats: int) -> Mean:
        return self._surface.mean(point, self._centre_calls(repeats), is_centre=True)

    def _values(self, point: np.ndarray) -> np.ndarray:
        weights = self._boundary.weights(point)
        if self._is_cost:
            return np.array([self._evaluator.cost(weights)])
        return np.asarray(self._evaluator.residual(weights), float)

    def _cost(self, mean: Mean) -> float:
        """The mean cost. That of mean residuals lacks the noise that their averaging took out."""
        if not mean.calls:
            return math.inf
        if self._is_cost:
            return float(mean.value[0])
        noise = self._surface.variance * (1 - 1 / mean.calls) * self._weight(mean)
        return self._model.loss.total(mean.value) + noise

    def _error(self, mean: Mean) -> float:
        if not mean.calls:
            return 0.0
        variance = self._surface.variance / mean.calls
        if self._is_cost:
            return math.sqrt(variance)
        # |r + e|^2 varies by 2 r'e, with e spread over the data.
        spread = 2 * math.sqrt(variance * float(mean.value @ mean.value) / len(mean.value))
        return spread * self._weight(mean)

    def _weight(self, mean: Mean) -> float:
        """The cost's typical slope by a squared residual: 1 for plain squares."""
        return float(np.median(self._model.loss.slopes(mean.value, 1e-150)[0]))

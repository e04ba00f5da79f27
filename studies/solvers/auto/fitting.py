"""Least squares from many starts. Python draws a turn's starts, and a kernel descends from them.

For what "tuned" means here, see portfolio.py.
"""

import math

import numpy as np

from ..cube import Cube
from ..marquardt import AT_A_BOUND, INSIDE, ON_A_PLATEAU, UNSURE, descend_from, prepare
from .agreement import Agreement
from .stages import Stage

_ITERATIONS = 300  # the most of a descent. Each is reckoned at n + 2 calls: a Jacobian, two steps
_SMALL_START_DECADES = 2  # see `afresh`
# A turn may take this share of the calls so far. So the searches alternate closely on a small
# budget, and on a large one Python is seldom needed. A descent seldom takes under 4 iterations.
_TURN_SHARE, _FEWEST_ITERATIONS, _MOST_STARTS = 0.125, 4, 1000
_SAME_COST = 1e-9  # as a share
# What an end counts towards agreement. Many starts run into one bound though a lower minimum lies
# elsewhere. Any number can run onto a plateau, as where a narrow peak has missed the data.
_VOTES = {INSIDE: 1.0, AT_A_BOUND: 0.25, UNSURE: 0.25, ON_A_PLATEAU: 0.0}


class Fitter:
    """Making one makes the first descent, from the weights `start`."""

    def __init__(self, cube: Cube, agreement: Agreement, start: np.ndarray) -> None:
        self._cube, self._agreement = cube, agreement
        self._evaluator = evaluator = cube.evaluator
        self._model = evaluator.model
        self._residuals, self._work = prepare(evaluator, start)
        self._sure_cost = math.inf  # the lowest at which a descent ended in a sure minimum
        self.fresh_starts = 0
        self._descend(start[np.newaxis], is_fresh=True)

    def afresh(self) -> None:
        """Fit from random starts.

        Wide bounds often say only that a parameter's size is unknown, and uniform draws are seldom
        small. So in half of the starts each weight shrinks towards 0, or the bound nearest to 0, by
        a factor of its own that is uniform in the logarithm.
        """
        model, random, count = self._model, self._cube.random, self._count()
        if self._agreement.is_wanted:
            count = max(math.ceil(self._agreement.lacking), 1)
        weights = self._cube.weights(random.random((count, self._cube.size)))
        smallest = np.clip(0, model.lower, model.upper)
        decades = random.uniform(-_SMALL_START_DECADES, 0, weights.shape)
        factors = 10 ** (decades * (random.random((count, 1)) < 0.5))
        starts = (smallest + (weights - smallest) * factors).clip(model.lower, model.upper)
        self._descend(starts, is_fresh=True)

    def nearby(self) -> None:
        """Fit from the best point, with between 1 and 1 + n / 2 of its parameters drawn again."""
        cube, random, count = self._cube, self._cube.random, self._count()
        ranks = random.random((count, cube.size)).argsort(axis=1)
        is_drawn = ranks <= random.integers(1 + cube.size // 2, size=(count, 1))
        points = np.where(is_drawn, random.random((count, cube.size)), cube.best)
        self._descend(cube.weights(points), is_fresh=False)

    def settles(self) -> bool:
        """Whether the best point is a sure minimum, if need be after a descent from it."""
        evaluator, model = self._evaluator, self._model
        if model.loss.function.has_corner or model.region is not None:
            return False
        if evaluator.stage != Stage.LEAST_SQUARES:
            self._descend(evaluator.best[np.newaxis], is_fresh=False)
        best = evaluator.best_cost
        return evaluator.is_over or self._sure_cost <= best + _SAME_COST * abs(best)

    def _count(self) -> int:
        if self._model.region is not None:  # each start may take long to find
            return 1
        calls = _TURN_SHARE * self._evaluator.evaluations
        return min(1 + int(calls / _FEWEST_ITERATIONS / (self._cube.size + 2)), _MOST_STARTS)

    def _descend(self, starts: np.ndarray, *, is_fresh: bool) -> None:
        evaluator, model = self._evaluator, self._model
        evaluator.stage = Stage.LEAST_SQUARES
        starts = np.array(starts if model.region is None else list(map(model.feasible, starts)))
        ends = np.full((len(starts), 2), np.nan)
        most_calls = _ITERATIONS * (self._cube.size + 2)
        turn = int(_TURN_SHARE * evaluator.evaluations)
        if is_fresh and self._agreement.is_wanted:
            turn = evaluator.left
        evaluator.run_kernel(
            descend_from, self._residuals, self._work, starts, ends, most_calls, turn
        )
        costs, endings = ends[~np.isnan(ends[:, 1])].T
        self.fresh_starts += is_fresh * len(costs)
        self._sure_cost = costs[endings > UNSURE].min(initial=self._sure_cost)
        if self._agreement.is_wanted:
            for weights, cost, ending in zip(starts, costs, endings, strict=False):
                self._agreement.note(weights, cost, is_fresh * _VOTES[ending])

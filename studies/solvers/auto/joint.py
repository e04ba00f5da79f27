"""Search a joint fit, in which groups of the data have parameters of their own.

A random start seldom lies in the right valley of each of many groups. But while the shared
parameters are held, each group can keep the best of several starts for itself.
"""

import itertools

import numpy as np

from ...model import Model
from ..block_descent import BlockDescent, Point
from ..cube import Cube
from .agreement import Agreement
from .fitting import random_starts
from .stages import Stage

# All these numbers are tuned choices.
_SHARED_DRAWS, _OWN_DRAWS, _BORROWED = 8, 24, 0.3
# A start ends after so many rounds without a gain that a group would expect this many successes.
_CHANCES, _MOST_FRUITLESS = 3, 60
_SAME_VALLEY = 1.01  # times a group's cost
# Or when it is above this multiple of the best cost, and so many rounds gain less than that share
# of the gap.
_NEAR_THE_BEST, _PATIENCE, _HOPELESS = 1.3, 3, 0.1
_LEAST_GAIN = 1e-6  # of a group's cost: less is the same minimum again
_ROUNDING_OF_DATA = 1e-18  # of the cost of predicting zero, as an exact fit needs
_AT_A_BOUND = 0.25  # the vote of a start whose shared parameter ends on one, as in fitting.py

ROWS_ARE_MIXED = (
    "The model's prediction for one row depends on the `per` parameters of other rows, so auto "
    "cannot fit the groups side by side. That is slow with many groups."
)


def why_not_joint(model: Model) -> str | None:
    """What keeps this search from a model that has blocks."""
    reasons = {
        "a formula for sigma": model.residual is None,
        "constraints": model.region is not None,
        "whole numbers": model.is_whole.any(),
        "this loss": model.loss.function.has_corner,
        "noise in the model": model.is_noisy,
        "an infinite bound": not model.is_bounded,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def is_joint(model: Model) -> bool:
    return model.blocks is not None and why_not_joint(model) is None


class JointSearch:
    def __init__(self, cube: Cube, agreement: Agreement, start: np.ndarray) -> None:
        self._cube, self._agreement, self._start = cube, agreement, start
        self._evaluator = evaluator = cube.evaluator
        self._model = model = evaluator.model
        assert model.blocks is not None
        self._own = model.blocks.own
        self._descent = BlockDescent(evaluator, model.blocks, start)
        self._rounding = _ROUNDING_OF_DATA * model.data_scale / len(self._own)

    def search(self) -> bool:
        """Until the run is over. It returns False, and soon, if the model mixes its groups."""
        evaluator, descent = self._evaluator, self._descent
        evaluator.stage = Stage.LEAST_SQUARES
        point, is_checked = descent.at(self._start), False
        for number in itertools.count():
            point = descent.apart(point)
            if not is_checked and point.cost < np.inf:
                nearby = 0.99 * point.weights + 0.01 * random_starts(self._cube, 1)[0]
                if not descent.are_apart(point, nearby):
                    return False
                is_checked = True
            point = self._improved(descent.together(point))
            self._agreement.note(point.weights, point.cost, self._vote(point))
            if evaluator.best_cost < (1 - _LEAST_GAIN) * point.cost:
                best = descent.at(evaluator.best)
                self._with_gains(best, descent.apart(self._sampled(best.weights)))
            self._agreement.judge()
            if evaluator.is_over:
                break
            # The lowest of several finds a narrow valley sooner, but favours the wide ones' slopes.
            starts = random_starts(self._cube, _SHARED_DRAWS if number % 2 else 1)
            point = min(map(self._sampled, starts), key=lambda each: each.cost)
        return True

    def _sampled(self, weights: np.ndarray) -> Point:
        """With these shared weights, each group at the best of some random draws of its own.

        Some of the values are borrowed from other groups, which are mostly alike.
        """
        descent, own, random = self._descent, self._own, self._cube.random
        best, lowest = weights.copy(), np.full(len(own), np.inf)
        for draw in random_starts(self._cube, _OWN_DRAWS):
            borrowed = weights[random.permuted(own, axis=0)]
            trial = weights.copy()
            trial[own] = np.where(random.random(own.shape) < _BORROWED, borrowed, draw[own])
            costs = descent.costs(descent.at(trial), 1.0)
            is_lower = costs <= lowest
            best[own[is_lower]], lowest[is_lower] = trial[own[is_lower]], costs[is_lower]
        return descent.at(best)

    def _improved(self, point: Point) -> Point:
        """Start every group again, until one that is still in a wrong valley has had its chances.

        Its chance in a round is taken as the share of groups whose new start did as well as before.
        """
        descent, costs, chances, fruitless = self._descent, [point.cost], [1.0], 0
        while fruitless < min(_CHANCES / np.mean(chances), _MOST_FRUITLESS):
            other = descent.apart(self._sampled(point.weights))
            before, now = (descent.costs(each, point.data_weight) for each in (point, other))
            chances.append(float(np.mean(now <= _SAME_VALLEY * before + self._rounding)))
            point = self._with_gains(point, other)
            fruitless = 0 if point.cost < costs[-1] else fruitless + 1
            costs.append(point.cost)
            best = self._evaluator.best_cost
            is_far = len(costs) > _PATIENCE and point.cost > _NEAR_THE_BEST * best
            if is_far and not costs[-1 - _PATIENCE] - point.cost > _HOPELESS * (point.cost - best):
                break
        return point

    def _with_gains(self, point: Point, other: Point) -> Point:
        """`point`, with each group that does better in `other` taken from there."""
        descent = self._descent
        costs, others = (descent.costs(each, point.data_weight) for each in (point, other))
        is_better = others + self._rounding < (1 - _LEAST_GAIN) * costs
        if not is_better.any():
            return point
        found = descent.together(descent.mixed(point, other, is_better))
        return found if found.cost <= point.cost else point

    def _vote(self, point: Point) -> float:
        if self._descent.is_on_a_plateau:
            return 0.0
        shared, (lower, upper) = self._descent.shared, self._model.reach
        is_inside = (point.weights > lower) & (point.weights < upper)
        return 1.0 if is_inside[shared].all() else _AT_A_BOUND

"""Search a joint fit, in which groups of the data have parameters of their own.

A random start seldom lies in the right valley of each of many groups. But while the shared
parameters are held, each group can keep the best of several starts for itself.
"""

import numpy as np

from ...model import Model
from ..block_descent import BlockDescent, Point
from ..cube import Cube
from .agreement import Agreement
from .fitting import random_starts
from .stages import Stage

_FRUITLESS_ROUNDS = 4  # of new starts in every group, after which the groups are left as they are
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
        while True:
            point = descent.apart(point)
            if not is_checked and point.cost < np.inf:
                nearby = 0.99 * point.weights + 0.01 * self._draw()
                if not descent.are_apart(point, nearby):
                    return False
                is_checked = True
            point = self._improved(descent.together(point))
            self._agreement.note(point.weights, point.cost, self._vote(point))
            if evaluator.best_cost < (1 - _LEAST_GAIN) * point.cost:
                self._improved(descent.at(evaluator.best))
            self._agreement.judge()
            if evaluator.is_over:
                return True
            point = descent.at(self._draw())

    def _draw(self) -> np.ndarray:
        weights: np.ndarray = random_starts(self._cube, 1)[0]
        return weights

    def _improved(self, point: Point) -> Point:
        """Start every group again, first from the groups' median, since groups are mostly alike."""
        descent, fruitless = self._descent, 0
        while fruitless < _FRUITLESS_ROUNDS:
            weights = point.weights.copy()
            own = self._draw()[self._own] if fruitless else np.median(weights[self._own], axis=0)
            weights[self._own] = own
            other = descent.apart(descent.at(weights))
            costs, others = (descent.costs(each, point.data_weight) for each in (point, other))
            is_better = others + self._rounding < (1 - _LEAST_GAIN) * costs
            fruitless += 1
            if is_better.any():
                found = descent.together(descent.mixed(point, other, is_better))
                if found.cost < point.cost or point.cost == np.inf:
                    point, fruitless = found, 0 if found.cost < np.inf else fruitless
        return point

    def _vote(self, point: Point) -> float:
        if self._descent.is_on_a_plateau:
            return 0.0
        shared, (lower, upper) = self._descent.shared, self._model.reach
        is_inside = (point.weights > lower) & (point.weights < upper)
        return 1.0 if is_inside[shared].all() else _AT_A_BOUND

"""Count the independent starts that have reached a run's best optimum."""

import itertools
import math

import numpy as np

from ...model import Noise
from ..evaluator import Evaluator
from ..outcome import Stop

MOST_OPTIMA = 4  # that a run keeps, of equal cost
_MOST_ENDS = 100  # beyond these, only ends with a vote are noted

# A start has reached the best optimum if its cost is within this share of the best, or of the
# data's own size, as an exact fit needs.
_SAME_COST, _ROUNDING_OF_DATA = 1e-6, 1e-18
# A cost without data may be near 0, and has no size to measure by. There a start also counts if it
# ends this near to the best point, as a share of each range. Equal optima lie further apart.
_SAME_POINT = 1e-4
_ROUNDING_OF_COST = 1e-12  # see `scale_by`
_SAME_LIKELIHOOD = 0.02  # a user's log-likelihood may hold a constant of any size


class Agreement:
    """`wanted` is the setting `agreement`; with None, it never ends a run."""

    def __init__(self, evaluator: Evaluator, wanted: int | None) -> None:
        self._evaluator, self.wanted = evaluator, wanted
        self._model = evaluator.model
        self.restart(self._model.data_scale)

    def restart(self, data_scale: float) -> None:
        """Begin a run on data of this size."""
        self._rounding = _ROUNDING_OF_DATA * data_scale if data_scale < math.inf else 0
        self._ends: list[tuple[np.ndarray, float, float]] = []  # the weights, cost and vote of each

    @property
    def is_wanted(self) -> bool:
        return self.wanted is not None

    @property
    def lacking(self) -> float:
        """How many more starts must reach the best optimum."""
        if self.wanted is None:
            return math.inf
        return self.wanted - sum(
            vote for at, cost, vote in self._ends if self._has_reached(at, cost)
        )

    def scale_by(self, first_cost: float) -> None:
        """A cost without data may have its minima at 0. They are then equal if very near it."""
        if math.isfinite(first_cost):
            self._rounding = _ROUNDING_OF_COST * min(abs(first_cost), 1)

    def note(self, weights: np.ndarray, cost: float, vote: float) -> None:
        """Where a search ended. One that began from what others had found has no vote."""
        if self.is_wanted and self._has_reached(weights, cost) and (vote or self._is_new(weights)):
            self._ends.append((self._model.wrapped(weights), cost, vote))

    def judge(self) -> None:
        """Forget the ends that a new best has left behind, and end the run if enough are left."""
        if self.wanted is None:
            return
        self._ends = [end for end in self._ends if self._has_reached(*end[:2])]
        optima = [self._evaluator.best]
        others = [weights for weights, *_ in self._ends]
        while len(optima) < MOST_OPTIMA:
            others = list(itertools.compress(others, ~self._are_near(others, optima[-1])))
            if not others:
                break
            optima.append(others[0])
        self._evaluator.arrays["equal_optima"] = np.array(optima)
        if self.lacking <= 0:
            self._evaluator.finish(Stop.AGREEMENT)

    def _is_new(self, weights: np.ndarray) -> bool:
        is_room = len(self._ends) < _MOST_ENDS
        return is_room and not self._are_near([end[0] for end in self._ends], weights).any()

    def _has_reached(self, weights: np.ndarray, cost: float) -> bool:
        best = self._evaluator.best_cost
        if not cost < math.inf:
            return False
        gap = _SAME_COST * abs(best) + self._rounding
        if cost - best <= (min(gap, _SAME_LIKELIHOOD) if self._model.noise is Noise.OWN else gap):
            return True
        return self._model.residual is None and self._are_near([weights], self._evaluator.best)[0]

    def _are_near(self, points: list[np.ndarray], other: np.ndarray) -> np.ndarray:
        model, every = self._model, [other, *points]
        if model.space is not None and not model.space.is_plain:  # sorted, and rounded if whole
            every = [model.space.point(model.values(each)) for each in every]
        gaps, ranges = np.abs(np.array(every) - every[0])[1:], model.upper - model.lower
        if model.has_seam:
            gaps = np.where(model.is_periodic, np.minimum(gaps, ranges - gaps), gaps)
        return np.asarray((gaps <= _SAME_POINT * ranges).all(axis=1))

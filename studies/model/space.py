"""From the point that a solver moves to the parameters that the user named.

A log-scaled parameter is moved in its natural logarithm. A whole number among continuous ones owns
the unit interval around it. An ordered array is moved unordered, and sorted. Each of these carries
a uniform density into the prior that the parameter should have, so samplers need no correction.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..jit import inlined, kernel

PLAIN, LOG, WHOLE = range(3)
# A space's `numbers` hold these rows, each with one entry a parameter.
_VALUES, _LOWER, _UPPER, _INNER_LOWER, _INNER_UPPER, _SCALE, _SORTED_FROM, _DIRECTION = range(8)


class SortedRun(NamedTuple):
    start: int
    stop: int
    direction: int  # 1 for increasing, -1 for decreasing


class Space:
    """`lower` and `upper` are in the user's units; the solver's are `inner_lower` and so on."""

    def __init__(
        self,
        names: Sequence[str],
        lower: np.ndarray,
        upper: np.ndarray,
        scales: np.ndarray,
        runs: Sequence[SortedRun] = (),
    ) -> None:
        self.names, self.lower, self.upper, self.runs = list(names), lower, upper, runs
        is_fixed = lower == upper
        self.is_log, self.is_whole = (scales == LOG) & ~is_fixed, (scales == WHOLE) & ~is_fixed
        self.is_discrete = bool(self.is_whole.any() and (self.is_whole | is_fixed).all())
        self.is_plain = not (self.is_log.any() or self.is_whole.any() or runs)
        margin = 0 if self.is_discrete else 0.5 * self.is_whole
        self.inner_lower, self.inner_upper = self.point(lower) - margin, self.point(upper) + margin
        first, direction = np.arange(len(lower)), np.zeros(len(lower))
        for run in runs:
            first[run.start : run.stop], direction[run.start : run.stop] = run.start, run.direction
        rows = lower, lower, upper, self.inner_lower, self.inner_upper, scales, first, direction
        self.numbers = np.concatenate(rows, dtype=float)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The user's parameters at a point, or at each of many."""
        values = np.array(points, float, order="C")
        if not self.is_plain:
            _convert(values.reshape(-1, len(self.lower)), self.numbers.copy())
        return values

    def point(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            point = np.where(self.is_log, np.log(values), values)
        return point if self.is_plain else np.where(self.lower == self.upper, 0, point)

    def in_order(self, point: np.ndarray) -> np.ndarray:
        """The point with the same values whose ordered arrays need no sorting."""
        point = point.copy()
        for start, stop, direction in self.runs:
            point[start:stop] = np.sort(point[start:stop])[::direction]
        return point


@inlined
def fill_values(point: np.ndarray, numbers: np.ndarray) -> None:
    """Leave the user's parameters at the start of a space's `numbers`."""
    size = point.size
    for at in range(size):
        value = float(np.float64(point[at]))
        if value <= numbers[_INNER_LOWER * size + at]:
            value = -math.inf
        elif value >= numbers[_INNER_UPPER * size + at]:
            value = math.inf
        elif numbers[_SCALE * size + at] == LOG:
            value = math.exp(value)
        elif numbers[_SCALE * size + at] == WHOLE:
            value = np.floor(value + 0.5)
        if value < numbers[_LOWER * size + at]:
            value = numbers[_LOWER * size + at]
        elif value > numbers[_UPPER * size + at]:
            value = numbers[_UPPER * size + at]
        place, direction = at, numbers[_DIRECTION * size + at]
        while (
            place > numbers[_SORTED_FROM * size + at]
            and direction * (numbers[place - 1] - value) > 0
        ):
            numbers[place] = numbers[place - 1]
            place -= 1
        numbers[place] = value


@kernel
def _convert(points: np.ndarray, numbers: np.ndarray) -> None:
    for row in range(points.shape[0]):
        fill_values(points[row], numbers)
        for at in range(points.shape[1]):
            points[row, at] = numbers[at]

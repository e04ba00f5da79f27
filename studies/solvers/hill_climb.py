"""Local descent by compass search: the baseline that shows what local minima cost."""

from typing import Self

import numpy as np

from ..jit import kernel
from ..model import Model
from ..settings import Count, Number, setting
from ..streams import Key, Stream, uniform
from .base import BUDGET
from .outcome import Outcome, Stop
from .search import (
    DEFAULT_BUDGET,
    Search,
    finish,
    is_over,
    level_count,
    run_search,
    try_trial,
    value_at,
)
from .starts import StartingSolver, start_draws

_FIRST_STEP = 0.01  # of a parameter's range
_MOST_STARTS = 1000
_LAST_STEP = 1e-14
_ROUNDING = 1e-13  # a smaller relative change in cost is not felt


class HillClimb(StartingSolver):
    """From the annealer's start, step one parameter at a time while the cost falls."""

    kind = "hill_climb"

    max_evaluations: Count = setting(DEFAULT_BUDGET, BUDGET, ge=1)
    target_cost: Number | None = setting(None, "stop at this cost")

    def filled(self, model: Model) -> Self:
        return self.with_start(model)

    def sizes(self) -> dict[str, int]:
        return {"level": level_count(self.max_evaluations)}

    def solve(self, model: Model, stream: Stream, record: str) -> Outcome:
        start = self.starting_weights(model, start_draws(model, stream))
        ranges = model.upper - model.lower
        scales = np.where(np.isfinite(ranges), ranges, np.maximum(np.abs(start), 1))
        key = stream.key("finite start")
        return run_search(
            model,
            self.max_evaluations,
            self.target_cost,
            record,
            lambda search: descend(
                search,
                key,
                start,
                scales,
                np.full(model.size, _FIRST_STEP),
                np.isinf(ranges),
                model.is_whole,
            ),
        )


@kernel
def descend(
    search: Search,
    key: Key,
    start: np.ndarray,
    scales: np.ndarray,
    steps: np.ndarray,
    is_blind: np.ndarray,
    is_whole: np.ndarray,
) -> None:
    """A step that helps grows, and one that fails both ways shrinks. Whole numbers step by 1.

    The cost alone tells a parameter's scale. So a step shrinks for as long as the cost feels it,
    and an unbounded parameter `is_blind`, with a growing step, until the cost first does.
    """
    weights = search.trial
    for parameter in range(weights.size):
        weights[parameter] = start[parameter]
    cost = try_trial(search)
    for draw in range(1, _MOST_STARTS):  # as the annealer does, look for a start with a finite cost
        if cost < np.inf or is_over(search):
            break
        for parameter in range(weights.size):
            fraction = uniform(key, draw * weights.size + parameter)
            weights[parameter] = (
                start[parameter] + (fraction - 0.5) * 1.02**draw
                if is_blind[parameter]
                else value_at(search, parameter, fraction)
            )
        cost = try_trial(search)
    is_moving = True
    while is_moving and not is_over(search):
        is_moving = False
        for parameter in range(weights.size):
            before, helped, is_felt = weights[parameter], False, False
            lower, upper = search.lower[parameter], search.upper[parameter]
            step = 1.0 if is_whole[parameter] else steps[parameter] * scales[parameter]
            for moved in (before + step, before - step):
                weights[parameter] = min(max(moved, lower), upper)
                if weights[parameter] != before:
                    trial_cost = try_trial(search)
                    if is_over(search):
                        return
                    is_felt |= not abs(trial_cost - cost) <= _ROUNDING * abs(cost)
                    if trial_cost < cost:
                        cost, helped = trial_cost, True
                        break
                weights[parameter] = before
            largest = _FIRST_STEP if upper - lower < np.inf else 1e100
            is_blind[parameter] &= not is_felt and steps[parameter] < largest
            if helped or is_blind[parameter]:
                steps[parameter] = min(
                    (16 if is_blind[parameter] else 2) * steps[parameter], largest
                )
                is_moving = True
            elif not is_whole[parameter] and (is_felt or steps[parameter] > _LAST_STEP):
                steps[parameter] /= 2
                is_moving = True
    finish(search, Stop.CONVERGED.value)

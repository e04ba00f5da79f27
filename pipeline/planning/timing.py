"""Estimate how long a study will take, from a few calls of its model."""

import math
import time
from typing import NamedTuple

import numpy as np
import threadpoolctl

from ...studies.execution import Batch, LoadedStudy, Position, solve
from ..errors import LaunchError

_CELLS, _TIMED_CELLS, _CALLS = 200, 3, 3
_ENOUGH_SECONDS = 10
# For so fast a model the solver's own time counts, so a whole run is timed, if it is short.
_FAST_CALL, _SHORT_RUN_SECONDS = 3e-5, 2


class Timing(NamedTuple):
    call_seconds: float
    evaluations: float  # of the average run
    run_seconds: float

    def study_seconds(self, runs: int, workers: int) -> float:
        return self.run_seconds * math.ceil(runs / workers)


def time_study(loaded: LoadedStudy) -> Timing:
    shape, count = list(map(len, loaded.study.factors.values())), loaded.study.cells
    numbers = np.random.default_rng(0).choice(count, min(count, _CELLS), replace=False)
    cells = [tuple(map(int, np.unravel_index(number, shape))) for number in numbers]
    lengths = {cell: _length(loaded, cell) for cell in sorted(cells, key=loaded.problem_of)}
    deadline, calls, paces = time.monotonic() + _ENOUGH_SECONDS, [], []
    with threadpoolctl.threadpool_limits(1):
        for cell in cells[:_TIMED_CELLS]:
            try:
                calls.append(_call_seconds(loaded, cell, deadline))
                paces.append(calls[-1])
                if calls[-1] < _FAST_CALL and calls[-1] * lengths[cell] < _SHORT_RUN_SECONDS:
                    (outcome,) = solve(loaded, Batch(0, [cell], [[0]]))
                    paces[-1] = outcome.seconds / outcome.evaluations
            except Exception as error:
                raise LaunchError(
                    f"The model fails with {type(error).__name__}: {error}. Mend it."
                ) from None
            if time.monotonic() > deadline:
                break
    evaluations = float(np.mean(list(lengths.values())))
    return Timing(float(np.mean(calls)), evaluations, float(np.mean(paces)) * evaluations)


def _length(loaded: LoadedStudy, position: Position) -> int:
    cell = loaded.cell(position)
    return cell.solver.likely_evaluations(loaded.model(cell.problem))


def _call_seconds(loaded: LoadedStudy, position: Position, deadline: float) -> float:
    """The first call may compile or import, so it counts only if there is time for no other."""
    problem = loaded.problem_of(position)
    model, random = loaded.model(problem), np.random.default_rng(0)
    seconds: list[float] = []
    with loaded.surroundings(problem):
        while len(seconds) <= _CALLS and not (seconds and time.monotonic() > deadline):
            draws = random.random(model.size)
            weights = (
                model.point(draws) if model.is_bounded else draws.clip(model.lower, model.upper)
            )
            weights, started = model.feasible(weights), time.perf_counter()
            model.cost(weights)
            seconds.append(time.perf_counter() - started)
    return float(np.mean(seconds[1:] or seconds))

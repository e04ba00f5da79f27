"""What the compiled rivals of the annealer share: a budget, the best point, and a trajectory."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..jit import copy, inlined
from ..model import LinearModel, Model, Objective, evaluate
from . import outcome
from .outcome import NoFiniteCost, Outcome, Stop, Trace

DEFAULT_BUDGET = 100_000
MOST_LEVELS = 200

_TALLY = np.dtype(
    [(name, "i8") for name in ("stop", "evaluations", "budget", "levels", "level_length")]
    + [("best_cost", "f8"), ("target_cost", "f8")]
)


class Search(NamedTuple):
    objective: Objective
    lower: np.ndarray
    upper: np.ndarray
    is_discrete: bool
    tally: np.ndarray  # one record of _TALLY
    trial: np.ndarray
    best: np.ndarray
    trace: Trace  # a level is an equal share of the budget, and holds the best point so far


def level_count(budget: int) -> int:
    return min(budget, MOST_LEVELS)


def run_search(
    model: Model, budget: int, target_cost: float | None, record: str, go: Callable[[Search], Any]
) -> Outcome:
    """Let `go` call `try_trial` until the search is over or it has nothing left to try."""
    tally = np.zeros(1, _TALLY)
    tally[["budget", "level_length"]] = budget, -(-budget // level_count(budget))
    tally[["best_cost", "target_cost"]] = np.inf, np.nan if target_cost is None else target_cost
    trace = Trace.allocate(record, 1, level_count(budget), model.size)
    trace.scalars.fill(np.nan)
    trial, best = model.lower.copy(), np.full(model.size, np.nan)
    objective = model.objective("float64")
    search = Search(objective, model.lower, model.upper, model.discrete, tally, trial, best, trace)
    go(search)
    stop, evaluations, levels, cost = tally[["stop", "evaluations", "levels", "best_cost"]].item()
    if stop == Stop.MODEL_ERROR:
        model.reraise(trial)
    if cost == math.inf:
        raise NoFiniteCost(evaluations)
    if isinstance(model, LinearModel):
        cost = model.cost(best)
    return Outcome(best, cost, best, cost, evaluations, levels, stop, trace.of_run(0, levels))


@inlined
def is_over(search: Search) -> bool:
    return search.tally[0].stop != 0


@inlined
def try_trial(search: Search) -> float:
    """Evaluate `search.trial`, and return its cost."""
    tally = search.tally[0]
    cost = evaluate(search.objective, search.trial)
    tally.evaluations += 1
    if cost < tally.best_cost:
        tally.best_cost = cost
        copy(search.trial, search.best, search.trial.size)
    if tally.evaluations % tally.level_length == 0:
        _end_level(search)
    if math.isnan(cost):
        tally.stop = Stop.MODEL_ERROR.value
    elif cost <= tally.target_cost:
        finish(search, Stop.TARGET_COST.value)
    elif tally.evaluations >= tally.budget:
        finish(search, Stop.MAX_EVALUATIONS.value)
    return cost


@inlined
def finish(search: Search, reason: int) -> None:
    tally = search.tally[0]
    if not tally.stop and tally.evaluations % tally.level_length:
        _end_level(search)
    tally.stop = tally.stop or reason


@inlined
def _end_level(search: Search) -> None:
    tally, trace = search.tally[0], search.trace
    if trace.scalars.size:
        trace.scalars[0, outcome.COST, tally.levels] = tally.best_cost
        trace.scalars[0, outcome.EVALUATIONS, tally.levels] = tally.evaluations
    if trace.weights.size:
        copy(search.best, trace.weights[0, tally.levels], search.best.size)
    tally.levels += 1


@inlined
def value_at(search: Search, parameter: int, fraction: float) -> float:
    """The weight a fraction of the way between its bounds, as `Model.point` gives it."""
    step = fraction * (search.upper[parameter] - search.lower[parameter] + search.is_discrete)
    return min(
        search.lower[parameter] + (np.floor(step) if search.is_discrete else step),
        search.upper[parameter],
    )

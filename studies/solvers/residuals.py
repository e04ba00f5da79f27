"""A model's residuals for a search in numba, as `tally.cost` gives it the cost.

A compiled model leaves what its data's residuals come from in its scratch, so no call passes
through Python. Any other is called back, and hands over its residuals whole. The bits are the same.
"""

import math
from typing import NamedTuple

import numpy as np

from ..jit import helper, inlined
from ..model import Model, Objective, evaluate
from ..model.data import deviance
from ..model.loss import loss_of
from ..model.noise import marginal_cost
from ..model.space import fill_values, wrapped
from ..problems.parameters import prior_residual
from .outcome import Stop
from .tally import CompiledEvaluator, count


class Residuals(NamedTuple):
    objective: Objective
    left: np.ndarray  # what a call of it leaves: residuals, or else the predictions of `counts`
    size: int  # of the data's residuals, which come first
    counts: np.ndarray
    priors: np.ndarray  # for each one that is not in `left`: its parameter, mean, sd and period
    space: np.ndarray  # for `fill_values`
    loss_code: int
    loss_scale: float
    marginal: np.ndarray  # the numbers of `Loss.marginal`, if any
    is_periodic: np.ndarray
    # Whether the run is told the cost that the call returned. A compiled model's is summed here
    # instead, which gives the same bits whether or not a journal watches it.
    counts_returned: bool


def residuals_of(model: Model, objective: Objective, left: np.ndarray | None) -> Residuals:
    """`left` is where a callback puts the residuals; None for the model's compiled cost."""
    data, loss, nothing = model.observations, model.loss, np.empty(0)
    assert data is not None or left is not None
    is_raw = left is None and data is not None
    return Residuals(
        objective=objective,
        left=objective.scratch[: data.size] if data and left is None else np.asarray(left),
        size=data.size if data else np.size(np.asarray(left)),
        counts=np.array(data.observed) if data and is_raw and data.is_counts else nothing,
        priors=model.priors if is_raw else np.empty((0, 4)),
        space=model.space.numbers.copy() if model.space else nothing,
        loss_code=loss.code if loss.is_robust else -1,
        loss_scale=loss.scale,
        marginal=nothing if loss.marginal is None else loss.marginal.numbers,
        is_periodic=model.is_periodic,
        counts_returned=not model.unwatched.is_compiled,
    )


@helper
def roots(
    evaluator: CompiledEvaluator, residuals: Residuals, target: np.ndarray
) -> tuple[float, float]:
    """Evaluate `evaluator.trial`. Returns the data's summed loss, and the priors' squares.

    `target` gets signed roots whose squares add up to those two. If there is no cost, or the run
    is over, the first is infinity.
    """
    tally, trial = evaluator.tally[0], evaluator.trial
    if tally.stop:
        return math.inf, 0.0
    for at in range(trial.size):
        lower, upper = evaluator.lower[at], evaluator.upper[at]
        if residuals.is_periodic[at] and not lower <= trial[at] <= upper:
            trial[at] = min(max(wrapped(trial[at], lower, upper), lower), upper)
    returned = evaluate(residuals.objective, trial)
    if math.isnan(returned):
        tally.stop = Stop.MODEL_ERROR.value
        for at in range(trial.size):
            evaluator.history.best[at] = trial[at]
        return math.inf, 0.0
    summed, penalty = math.inf, 0.0
    if returned < math.inf:
        summed, penalty = _data_roots(residuals, target), _prior_roots(residuals, trial, target)
    cost = returned if residuals.counts_returned else total_cost(residuals, summed, penalty)
    count(tally, evaluator.history, trial, cost if cost < math.inf else math.inf)
    return (summed, penalty) if summed + penalty < math.inf else (math.inf, 0.0)


@inlined
def total_cost(residuals: Residuals, summed: float, penalty: float) -> float:
    if residuals.marginal.size:
        return float(marginal_cost(summed, residuals.marginal, 0) + penalty)
    return summed + penalty


@inlined
def _data_roots(residuals: Residuals, target: np.ndarray) -> float:
    left, counts, summed = residuals.left, residuals.counts, 0.0
    for at in range(residuals.size):
        target[at] = left[at]
    for at in range(counts.size):
        target[at] = math.copysign(math.sqrt(deviance(left[at], counts[at])), left[at] - counts[at])
    for at in range(residuals.size if residuals.loss_code >= 0 else 0):
        loss = loss_of(residuals.loss_code, residuals.loss_scale, target[at])
        target[at] = math.copysign(math.sqrt(loss), target[at])
    for at in range(residuals.size):
        summed += target[at] * target[at]
    return summed


@inlined
def _prior_roots(residuals: Residuals, point: np.ndarray, target: np.ndarray) -> float:
    priors, first, penalty = residuals.priors, residuals.size, 0.0
    for at in range(first, residuals.left.size):
        target[at] = residuals.left[at]
    if len(priors):
        fill_values(point, residuals.space)
    for row in range(len(priors)):
        value = residuals.space[int(priors[row, 0])]
        target[first + row] = prior_residual(value, priors[row, 1], priors[row, 2], priors[row, 3])
    for at in range(first, residuals.left.size + len(priors)):
        penalty += target[at] * target[at]
    return penalty

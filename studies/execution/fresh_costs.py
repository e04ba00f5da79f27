"""A noisy model's cost at a run's answer: a mean of new calls, and not the luckiest draw."""

import math

import numpy as np

from ..model import Model, Silence
from ..model.noisy_fit import mean_and_error
from ..solvers.noise import fresh_calls
from ..solvers.outcome import NoFiniteCost, Outcome


def average_afresh(outcome: Outcome, model: Model) -> None:
    """Replace the outcome's costs. Its one answer is its best point, in the solver's weights."""
    calls, weights = fresh_calls(outcome.evaluations), np.array(outcome.best_weights, float)
    with Silence() as silence:
        cost_at = silence.lifted(model.cost)
        costs = [cost_at(weights.copy()) for _ in range(calls)]
    mean, error = mean_and_error([cost for cost in costs if cost < math.inf])
    if math.isnan(mean):
        model.log.remarks.add("the noisy model hardly ever has one at the run's best point")
        raise NoFiniteCost(calls)
    outcome.weights, outcome.cost, outcome.best_cost = outcome.best_weights, mean, mean
    outcome.evaluations += calls
    outcome.arrays["cost_error"] = error

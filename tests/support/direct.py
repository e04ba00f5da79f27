"""Solve runs in this process, with no store and no cluster."""

import numpy as np

from lehr.studies import Study
from lehr.studies.execution import load_study
from lehr.studies.execution.batches import batches, solve
from lehr.studies.execution.survey import survey


def load(study):
    loaded = load_study(study)
    survey(loaded)
    return loaded


def outcomes(study):
    """An array of outcomes, with an axis for each factor and then the replicate."""
    loaded = load(study)
    found = np.empty([*map(len, study.factors.values()), study.replicates], object)
    runs = list(np.ndindex(found.shape))
    for batch in batches(loaded, runs):
        for outcome, copies in zip(solve(loaded, batch), batch.copies, strict=True):
            for index in copies:
                found[runs[index]] = outcome
    return found


def runs(problem="strata", replicates=1, **solver):
    return list(outcomes(Study(problem=problem, solver=solver, replicates=replicates, seed=7)))


def one(problem="strata", **solver):
    return runs(problem, **solver)[0]


def model_of(problem):
    return load(Study(problem=problem)).model(())


def truth_of(problem):
    loaded = load(Study(problem=problem))
    return loaded.problem(()).parameter_labels(loaded.inputs(loaded.problem(())))["true_weights"]


def python(function, lower=(-2, -2), upper=(2, 2), **keys):
    return {"kind": "python", "function": function, "lower": lower, "upper": upper, **keys}


class Watched:
    """A function that remembers every point it is called at."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, weights):
        self.points.append(weights.copy())
        return self.function(weights)


def assert_same_outcome(first, second):
    left, right = first.variables(), second.variables()
    assert left.keys() == right.keys()
    for name in left.keys() - {"seconds"}:
        np.testing.assert_array_equal(left[name], right[name], err_msg=name)


def shrinking_steps(cost, lower, upper, rng, shrink=0.98):
    """A user's algorithm, which knows nothing of the budget."""
    best, lowest, size = rng.uniform(lower, upper), np.inf, 1.0
    while True:
        trial = np.clip(best + size * (upper - lower) * rng.normal(size=len(best)), lower, upper)
        if (found := cost(trial)) < lowest:
            best, lowest, size = trial, found, min(size * 1.1, 1)
        elif lowest < np.inf:
            size *= shrink

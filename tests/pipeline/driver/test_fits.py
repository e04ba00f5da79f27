"""The fits that a launch stores after its runs."""

import numpy as np
from scipy.optimize import lsq_linear

from lehr.pipeline import run
from lehr.storage import Store
from lehr.studies import Study

MATRIX = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
FACTORS = {
    "data": [[1.0, 2.0, 3.5], [0.5, 3.0, 2.0]],
    "sigma": [0.5, 1.0],
    "damping": [0.3, 1.0],
    "smoothing": [0.2, 0.8],
    "reference": [0.0, 1.0],
    "lower": [-5.0, 1.2],
    "upper": [5.0, 1.6],
}


def least_squares(data, sigma, damping, smoothing, reference, lower, upper):
    """The minimum and its cost, from scipy's bounded linear least squares."""
    rows = np.vstack([MATRIX / sigma, damping * np.eye(2), [[-smoothing, smoothing]]])
    targets = np.r_[np.divide(data, sigma), damping * reference, damping * reference, 0]
    solution = lsq_linear(rows, targets, (lower, upper), method="bvls")
    return solution.x, 2 * solution.cost


def test_each_problem_of_seven_factors_gets_its_own_fit():
    study = Study(
        problem={"kind": "linear", "matrix": MATRIX.tolist()},
        solver={"max_evaluations": 200, "polish": True},
        factors=FACTORS,
        replicates=2,
        record="final",
    )
    results = run(study, "s.zarr")[["best_cost", "fit_cost", "fit_value"]].compute()
    lowest = results.best_cost.min("replicate").values
    store = Store.open("s.zarr")
    assert len(list(store.layout.blocks())) == 1  # so all the problems must be told apart at once
    for problem in np.ndindex(lowest.shape):
        settings = [values[at] for values, at in zip(FACTORS.values(), problem, strict=True)]
        weights, cost = least_squares(*settings)
        assert results.fit_cost.values[problem] == lowest[problem]
        np.testing.assert_allclose(results.fit_cost.values[problem], cost, rtol=1e-8)
        np.testing.assert_allclose(results.fit_value.values[problem], weights, atol=1e-6)

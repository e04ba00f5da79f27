"""A long table of decays, and SciPy's answers for it."""

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

BOUNDS = {"a": [0, 100], "k": [0, 10], "c": [-10, 10]}
SURE = {"kind": "auto", "agreement": 4}
BY_SITE = {"site": {"column": "site"}}


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


def long_table(groups, seed=0, *, shuffled=True):
    """The groups have 9 to 11 rows, and a group's rows do not depend on how many follow."""
    parts = []
    for number in range(groups):
        random = np.random.default_rng([seed, number])
        x = np.linspace(0, 6, 9 + number % 3)
        y = decay(x, *random.uniform([3, 0.5, 0], [8, 1.2, 2])) + random.normal(0, 0.05, len(x))
        parts.append(pd.DataFrame({"site": f"s{number}", "x": x, "y": y, "error": 0.05}))
    table = pd.concat(parts, ignore_index=True)
    return table.sort_values("x", kind="stable") if shuffled else table


def formula(data, **changes):
    problem = {"kind": "formula", "formula": "a * exp(-k * x) + c", "parameters": BOUNDS}
    return problem | {"data": data, "response": "y"} | changes


def function(data, model=decay, **changes):
    problem = {"kind": "python", "function": model, "parameters": BOUNDS}
    return problem | {"data": data, "response": "y"} | changes


def by_scipy(rows, *, has_sigma=False):
    """The values and their covariance."""
    sigma = {"sigma": rows.error, "absolute_sigma": True} if has_sigma else {}
    return curve_fit(decay, rows.x, rows.y, (5, 1, 1), xtol=1e-14, ftol=1e-14, **sigma)

"""`auto` with `noisy = true` against DFO-LS (Cartis et al. 2019), on fits to a noisy simulator.

The figure is the median, over ten seeds, of the chi-square that the quiet model has at the answer,
less its minimum. Both sides start near the middle of the bounds. lehr's budget includes its fresh
average. DFO-LS gets the better of its plain and its noisy settings.
"""

import logging
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import dfols
import numpy as np
from measuring import Row, print_table, solved
from scipy import optimize

from lehr.studies import Study

SEEDS, SIGMA = 10, 0.1
T = np.linspace(0, 8, 30)


class Fit(NamedTuple):
    model: Callable[[np.ndarray], np.ndarray]
    truth: list[float]
    upper: list[float]  # the lower bounds are 0


DESIGN = {"decay": Fit(lambda w: w[0] * np.exp(-w[1] * T) + w[2], [5, 0.7, 1], [20, 5, 5])}
HELD_OUT = {
    "saturation": Fit(lambda w: w[0] * T / (w[1] + T), [6, 1.5], [30, 10]),
    "logistic": Fit(lambda w: w[0] / (1 + np.exp(-w[1] * (T - w[2]))), [4, 1.3, 3], [20, 5, 8]),
    "peak": Fit(
        lambda w: w[0] * np.exp(-(((T - w[1]) / (w[2] + 0.1)) ** 2)) + w[3],
        [3, 3.2, 1.1, 0.5],
        [10, 8, 4, 3],
    ),
    "two decays": Fit(
        lambda w: w[0] * np.exp(-w[1] * T) + w[2] * np.exp(-w[3] * T),
        [5, 2, 3, 0.2],
        [20, 5, 20, 1],
    ),
}


def excesses(fit: Fit, noise: float, budget: int, seed: int) -> tuple[float, float, float]:
    """Of lehr, and of DFO-LS with its plain and its noisy settings."""
    random, upper = np.random.default_rng(seed), np.array(fit.upper, float)
    data = fit.model(np.array(fit.truth)) + SIGMA * random.normal(size=len(T))

    def quiet(w: np.ndarray) -> np.ndarray:
        return (fit.model(w) - data) / SIGMA

    def simulated(w: np.ndarray) -> np.ndarray:
        return fit.model(w) + noise * SIGMA * random.normal(size=len(T))

    problem = {"kind": "python", "function": simulated, "data": data, "sigma": SIGMA}
    study = Study(
        problem=problem | {"lower": 0, "upper": fit.upper, "noisy": True},
        solver={"kind": "auto", "max_evaluations": budget},
        seed=seed,
    )
    [(_, run, _)] = solved(study)
    assert run.evaluations <= budget
    answers, start = [run.best_weights], upper * random.uniform(0.35, 0.65, len(upper))
    for has_noise in (False, True):
        with warnings.catch_warnings(action="ignore"):
            found = dfols.solve(
                lambda w: (simulated(w) - data) / SIGMA,
                start,
                bounds=(0 * upper, upper),
                maxfun=budget,
                objfun_has_noise=has_noise,
                scaling_within_bounds=True,
            )
        answers.append(found.x)
    least = 2 * optimize.least_squares(quiet, fit.truth, bounds=(0, upper)).cost
    return tuple(float(quiet(w) @ quiet(w)) - least for w in answers)


def rows(fits: dict[str, Fit]) -> Iterator[Row]:
    for name, fit in fits.items():
        for noise, budget in ((0.1, 100), (1, 300)):
            found = np.array([excesses(fit, noise, budget, seed) for seed in range(SEEDS)])
            ours, *theirs = np.median(found, axis=0)
            text = f"{ours:.2g}, worst {found[:, 0].max():.2g} (DFO-LS {min(theirs):.2g})"
            work = f"{name}, {noise:g} sigma, {budget} calls"
            yield Row(work, text, "within twice DFO-LS's", ours <= 2 * min(theirs))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_table(rows(DESIGN | HELD_OUT))

"""Effective samples of a correlated 10-parameter posterior: tempering against emcee."""

import time
from collections.abc import Iterator

import emcee
import numba
import numpy as np
from measuring import Row, at_least, print_table, solved

from lehr.studies import Study
from lehr.studies.analysis.chains import bulk_size

SIZE, EVALUATIONS, WALKERS = 10, 2_000_000, 40
SPREADS = np.geomspace(0.02, 1, SIZE)
COVARIANCE = np.outer(SPREADS, SPREADS) * 0.9 ** np.abs(np.subtract.outer(range(SIZE), range(SIZE)))
PRECISION = np.linalg.inv(COVARIANCE)


@numba.njit
def cost(weights: np.ndarray) -> float:
    total = 0.0
    for row in range(SIZE):
        for column in range(SIZE):
            total += weights[row] * PRECISION[row, column] * weights[column]
    return total


@numba.njit
def log_density(weights: np.ndarray) -> float:
    return -cost(weights) / 2 if np.abs(weights).max() < 10 else -np.inf


def effective(chains: np.ndarray) -> float:
    """Of the worst parameter, once the samples are shown to be of the right density."""
    if not np.allclose(chains.reshape(-1, SIZE).std(axis=0), SPREADS, rtol=0.05):
        raise SystemExit("The samples have the wrong spread.")
    return min(bulk_size(chains[..., at]) for at in range(SIZE))


def rows() -> Iterator[Row]:
    problem = {"kind": "python", "function": cost, "lower": [-10] * SIZE, "upper": 10}
    solver = {"kind": "tempering", "max_evaluations": EVALUATIONS, "sample_count": 25_000}
    study = Study(problem=problem, solver=solver)
    list(solved(study))
    ((_, run, _),) = solved(study)
    ours = effective(run.arrays["samples"][np.newaxis])

    start = 0.01 * np.random.default_rng(0).standard_normal((WALKERS, SIZE))
    log_density(start[0])
    sampler, started = emcee.EnsembleSampler(WALKERS, SIZE, log_density), time.thread_time()
    sampler.run_mcmc(start, EVALUATIONS // WALKERS)
    seconds = time.thread_time() - started
    theirs = effective(sampler.get_chain(discard=2000).transpose(1, 0, 2))
    detail = f"{ours / run.seconds:,.0f} against {theirs / seconds:,.0f}"
    yield at_least(
        "Effective samples a second, tempering against emcee",
        ours / run.seconds / (theirs / seconds),
        10,
        detail,
    )
    each = ours / run.evaluations, theirs / EVALUATIONS
    yield Row(
        "The same, an evaluation",
        f"{each[0] / each[1]:.3g} times ({each[0]:.2g} against {each[1]:.2g})",
    )


if __name__ == "__main__":
    print_table(rows())

"""NIST's nonlinear regressions from random starts: lehr, dual_annealing and least_squares.

Usage: nist.py FOLDER_OF_DAT_FILES. Each peer gets five runs, and then as much time as lehr took.
"""

import itertools
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measuring import solved
from nist_files import read_nist
from scipy import optimize

from lehr.studies import Study
from lehr.studies.execution import load_study
from lehr.studies.model.base import Model

REPLICATES = 5
SOLVER = {"preset": "robust", "polish": True, "max_evaluations": 2_000_000}

Peer = Callable[[Model, int], tuple[float, int]]


def dual_annealing(model: Model, seed: int) -> tuple[float, int]:
    bounds = list(zip(model.lower, model.upper, strict=True))
    found = optimize.dual_annealing(
        lambda weights: min(model.cost(weights), 1e300), bounds, rng=seed
    )
    return found.fun, found.nfev


def least_squares(model: Model, seed: int) -> tuple[float, int]:
    start = model.point(np.random.default_rng(seed).random(model.size))
    try:
        found = optimize.least_squares(model.residual, start, bounds=(model.lower, model.upper))
    except ValueError:  # not finite at the start, or in a derivative
        return np.inf, 1
    return 2 * found.cost, found.nfev + found.njev * model.size


def restarted(
    peer: Peer, model: Model, limit: float, seconds: float
) -> tuple[int, int, float, bool]:
    """Solved runs, evaluations and seconds of the first five; and whether equal time solves it."""
    started, runs = time.process_time(), []
    for seed in itertools.count():
        cost, evaluations = peer(model, seed)
        runs.append((cost <= limit, evaluations, time.process_time() - started))
        if len(runs) >= REPLICATES and (runs[-1][2] > seconds or any(run[0] for run in runs)):
            break
    hits, counts, times = zip(*runs[:REPLICATES], strict=True)
    return sum(hits), sum(counts), times[-1], any(hit and at <= seconds for hit, _, at in runs)


def main(folder: Path) -> None:
    print("| File | lehr | dual_annealing | at equal time | least_squares | at equal time |")
    print("|---" * 6 + "|")
    totals = np.zeros(5, int)
    for path in sorted(folder.glob("*.dat")):
        nist = read_nist(path)
        study, limit = (
            Study(problem=nist.problem, solver=SOLVER, replicates=REPLICATES),
            nist.certified * (1 + 1e-6),
        )
        runs = [run for _, run, _ in solved(study)]
        seconds, hits = (
            sum(run.seconds for run in runs),
            sum(run.best_cost <= limit for run in runs),
        )
        cells, solves = [_cell(hits, sum(run.evaluations for run in runs), seconds)], [hits > 0]
        for peer in (dual_annealing, least_squares):
            hits, evaluations, taken, in_time = restarted(
                peer, load_study(study).model(()), limit, seconds
            )
            cells += [_cell(hits, evaluations, taken), "yes" if in_time else "no"]
            solves += [hits > 0, in_time]
        totals += solves
        print(f"| {nist.name} | {' | '.join(cells)} |", flush=True)
    print(f"| Solved | {' | '.join(map(str, totals))} |")


def _cell(hits: int, evaluations: int, seconds: float) -> str:
    return f"{hits}/{REPLICATES}, {evaluations / REPLICATES:,.0f}, {seconds / REPLICATES:.2g} s"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(Path(sys.argv[1]))

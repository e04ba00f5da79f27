"""`auto` against SciPy's SLSQP with restarts, on CEC 2006. Usage: constraints.py [design].

A run is solved when it calls the model at a point that meets the constraints, within 1e-4 of the
minimum's size, or of 1 if that is more. SLSQP may call points that break them, and lehr may not.
"""

import contextlib
import math
import sys
import warnings
from collections.abc import Iterator

import numpy as np
from cec2006 import DESIGN, HELD_OUT, Problem, check
from measuring import Row, at_most, print_table, solved
from scipy import optimize

from lehr.studies import Study

BUDGET, SEEDS, BAND = 10_000, 3, 1e-4


def auto(problem: Problem, band: float | None, target: float) -> list[float]:
    """Each run's evaluations, or infinity."""
    solver = {"kind": "auto", "max_evaluations": BUDGET, "target_cost": target}
    study = Study(problem=problem.settings(band), solver=solver, replicates=SEEDS)
    return [run.evaluations if run.best_cost <= target else math.inf for _, run, _ in solved(study)]


def slsqp(problem: Problem, target: float, seed: int) -> float:
    cost, calls = problem.function(problem.cost), 0
    inequalities = list(map(problem.function, problem.inequalities))
    equalities = list(map(problem.function, problem.equalities))

    def counted(x: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        is_met = all(g(x) <= 1e-8 for g in inequalities) and all(
            abs(h(x)) <= BAND for h in equalities
        )
        if (is_met and cost(x) <= target) or calls > BUDGET:
            raise StopIteration
        return cost(x)

    constraints = [{"type": "ineq", "fun": lambda x, g=g: -g(x)} for g in inequalities]
    constraints += [{"type": "eq", "fun": h} for h in equalities]
    random = np.random.default_rng(seed)
    with contextlib.suppress(StopIteration), warnings.catch_warnings(action="ignore"):
        while True:
            start = random.uniform(*np.transpose(problem.bounds))
            optimize.minimize(
                counted,
                start,
                method="SLSQP",
                bounds=problem.bounds,
                constraints=constraints,
                options={"ftol": 1e-10, "maxiter": 500},
            )
    return calls if calls <= BUDGET else math.inf


def above(minimum: float) -> float:
    return minimum + 1e-4 * max(abs(minimum), 1)


def rows(name: str, problems: dict[int, Problem]) -> Iterator[Row]:
    ours, theirs = [], []
    for number, problem in problems.items():
        banded = check(number, problem)
        ours.append(auto(problem, None, above(problem.minimum)))
        theirs.append([slsqp(problem, above(problem.minimum), seed) for seed in range(SEEDS)])
        text = f"auto {_listed(ours[-1])}; SLSQP {_listed(theirs[-1])}"
        if problem.equalities:
            text += f"; auto within bands {_listed(auto(problem, BAND, above(banded)))}"
        yield Row(f"g{number:02}, evaluations", text)
    count, runs = int(np.isfinite(ours).sum()), np.size(ours)
    text = f"{count} of {runs} (SLSQP {np.isfinite(theirs).sum()})"
    yield Row(f"{name}, solved", text, "26 of 27", count / runs >= 26 / 27)
    ratios = np.median(ours, axis=1) / np.minimum(np.median(theirs, axis=1), BUDGET)
    yield at_most(f"{name}, median evaluations", np.median(ratios), 3, "times SLSQP's")


def _listed(evaluations: list[float]) -> str:
    return ", ".join("none" if each == math.inf else f"{each:.0f}" for each in evaluations)


if __name__ == "__main__":
    print_table(rows("Design set", DESIGN))
    if sys.argv[1:] != ["design"]:
        print_table(rows("Held out", HELD_OUT))

"""How often `agreement` ends a run at a wrong optimum. Usage: agreement.py NIST_FOLDER..."""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measuring import Row, print_table, solved
from nist_files import read_nist
from scipy import optimize

from lehr.studies import Study
from lehr.studies.solvers import Stop

Case = tuple[dict[str, Any], float]  # a problem, and the highest cost that counts as its minimum


def nist(folders: list[Path]) -> Iterator[Case]:
    for path in sorted(path for folder in folders for path in folder.glob("*.dat")):
        found = read_nist(path)
        yield found.problem, found.solved


def sines() -> Iterator[Case]:
    """A frequency from uneven samples: about 100 local minima lie within its bounds."""
    for seed in range(10):
        random = np.random.default_rng(seed)
        t, frequency = random.uniform(0, 60, 40), random.uniform(1, 9)
        y = np.sin(frequency * t + 1) + random.normal(0, 0.2, len(t))
        least = optimize.least_squares(
            lambda w, t=t, y=y: w[0] * np.sin(w[1] * t + w[2]) - y, [1, frequency, 1]
        )
        phase = {"lower": 0, "upper": 2 * np.pi, "periodic": True}
        problem = {"kind": "formula", "formula": "a * sin(w * t + phase)", "response": "y"}
        problem |= {
            "data": {"t": t, "y": y},
            "parameters": {"a": [0, 5], "w": [0, 10], "phase": phase},
        }
        yield problem, 2 * least.cost * (1 + 1e-6)


def bbob(size: int) -> Iterator[Case]:
    """Its ten functions with many minima."""
    function = f"{Path(__file__).parent / 'bbob' / 'bbob.py'}:gap"
    for number in range(15, 25):
        arguments = {"number": number, "instance": 1}
        problem = {"kind": "python", "function": function, "arguments": arguments}
        yield problem | {"lower": -5, "upper": 5, "size": size}, 1e-3


def row(name: str, cases: Iterable[Case], agreement: int, replicates: int) -> Row:
    runs = [
        (run.stop_reason == Stop.AGREEMENT, run.best_cost > limit, run.evaluations)
        for problem, limit in cases
        for _, run, _ in solved(
            Study(
                problem=problem,
                solver={"kind": "auto", "agreement": agreement},
                replicates=replicates,
            )
        )
    ]
    has_agreed, is_wrong, evaluations = map(np.array, zip(*runs, strict=True))
    return Row(
        f"{name}, agreement = {agreement}",
        f"{has_agreed.sum()} of {len(runs)} agreed, {(has_agreed & is_wrong).sum()} wrongly; "
        f"median {np.median(evaluations):,.0f} evaluations",
    )


def rows(folders: list[Path]) -> Iterator[Row]:
    for agreement in (2, 4, 8):
        yield row("NIST", nist(folders), agreement, 20)
        yield row("Sines", sines(), agreement, 20)
        yield row("BBOB, 2 parameters", bbob(2), agreement, 5)
        yield row("BBOB, 5 parameters", bbob(5), agreement, 5)


if __name__ == "__main__":
    print_table(rows([Path(folder).resolve() for folder in sys.argv[1:]]))

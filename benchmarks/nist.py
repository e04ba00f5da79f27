"""NIST's nonlinear regressions from blind bounds. Usage: nist.py FOLDER_OF_DAT_FILES."""

import sys
from pathlib import Path

import pandas as pd
from measuring import solved
from nist_files import read_nist

from lehr.studies import Study

SOLVERS = {
    "auto": {"kind": "auto", "max_evaluations": 20_000},
    "least_squares": {"kind": "least_squares", "max_evaluations": 20_000},
    "robust": {"preset": "robust", "polish": True, "max_evaluations": 20_000},
    "auto, default budget": {"kind": "auto"},
    "auto, agreement": {"kind": "auto", "agreement": 4},
}


def hits(path: Path, solver: dict[str, object]) -> int:
    """How many of five runs reach the certified sum of squares."""
    nist = read_nist(path)
    study = Study(problem=nist.problem, solver=solver, replicates=5)
    return sum(run.best_cost <= nist.solved for _, run, _ in solved(study))


if __name__ == "__main__":
    paths = sorted(Path(sys.argv[1]).glob("*.dat"))
    table = pd.DataFrame(
        {k: {path.stem: hits(path, v) for path in paths} for k, v in SOLVERS.items()}
    )
    print(pd.concat([table, table.sum().to_frame("Solved").T]))

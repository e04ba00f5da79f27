"""lehr's kernel against the thesis's residual loop in C, one core each."""

import ctypes
import subprocess
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measuring import Row, at_least, check_same_cost, load, print_table, solved, timed

from lehr.studies import Study

SOURCE = Path(__file__).resolve().with_name("thesis_loop.c")
SCHEDULES = ("equilibrium", "fixed", "quench")


def distinct_pairs() -> tuple[np.ndarray, np.ndarray]:
    """The strata system with each pair of stations once, weighted to give the same cost."""
    model = load(Study()).model(())
    first, second = np.triu_indices(11)
    rows, scale = 11 * first + second, np.where(first == second, 1, np.sqrt(2))
    return np.ascontiguousarray(model.matrix[rows].T * scale), model.data[rows] * scale


def in_c(study: Study, positions: list[tuple[int, ...]]) -> tuple[float, float]:
    """Seconds a move, and the mean cost."""
    flags = ["-O3", "-march=native", "-ffast-math", "-fPIC"]
    # Linked apart: -ffast-math would make the library change this whole process's arithmetic.
    subprocess.run(["cc", *flags, "-c", SOURCE, "-o", "loop.o"], check=True)
    subprocess.run(["cc", "-shared", "loop.o", "-o", "loop.so", "-lm"], check=True)
    anneal, array = ctypes.CDLL("./loop.so").anneal, np.ctypeslib.ndpointer(float)
    anneal.argtypes = [*[array] * 3, *[ctypes.c_double] * 2, ctypes.c_int, ctypes.c_uint64]
    anneal.restype = ctypes.c_int64
    (columns, data), seconds, moves, costs = distinct_pairs(), 0.0, 0, []
    for seed, position in enumerate(positions):
        cell = study.solver_at(study.values_at(position))
        weights = np.full(25, cell.start_weight)
        rules = cell.step_size, cell.ratio_tolerance, SCHEDULES.index(cell.schedule), seed
        taken, made = timed(lambda w=weights, r=rules: anneal(columns, data, w, *r))
        seconds, moves = seconds + taken, moves + made
        costs.append(((weights @ columns - data) ** 2).sum())
    return seconds / moves, float(np.mean(costs))


def compare(work: str, study: Study, target: float) -> Row:
    """Only moves that are really made count: a cell that equals another is computed once."""
    list(solved(study.replace(replicates=1)))
    runs = [
        (at, run.seconds * copies, run.evaluations, run.cost) for at, run, copies in solved(study)
    ]
    positions, seconds, moves, costs = zip(*runs, strict=True)
    ours = sum(seconds) / sum(moves)
    theirs, their_cost = in_c(study, list(positions))
    check_same_cost(float(np.mean(costs)), their_cost, 0.15)
    return at_least(
        work, theirs / ours, target, f"{ours * 1e9:.2f} ns a move against {theirs * 1e9:.1f}"
    )


def rows() -> Iterator[Row]:
    factorial = Study.from_catalog("factorial")
    for precision, target in (("float64", 12), ("float32", 20)):
        study = factorial.replace(
            factors=factorial.factors | {"precision": [precision]}, replicates=20
        )
        yield compare(f"Kernel on the `factorial` cells, {precision}, against C", study, target)
    yield compare("One cell with 1,000 replicates, against C", Study(replicates=1000), 2.5)


if __name__ == "__main__":
    print_table(rows())

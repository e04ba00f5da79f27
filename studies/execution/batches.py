"""Solve runs: equal cells once, and cells that can share a kernel together."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..jit import CompilerWatch
from ..model import LinearModel
from ..solvers.outcome import NoFiniteCost, Outcome
from ..streams import Stream
from .clock import with_subprocesses
from .journal import Journal
from .loaded import LoadedStudy, Position
from .units import complete

_BATCH_PARAMETERS = 12_000  # runs x parameters: keeps a batch of a large model short


class Batch(NamedTuple):
    """Runs of one replicate that are solved in one go. `copies[k]` are the runs of `cells[k]`."""

    replicate: int
    cells: list[Position]
    copies: list[list[int]]


def batches(loaded: LoadedStudy, runs: Sequence[Position], *, alone: bool = False) -> list[Batch]:
    """Group runs, each a cell's position and then a replicate. Copies are indices into `runs`."""
    groups: dict[object, dict[str, list[int]]] = {}
    for index in sorted(range(len(runs)), key=lambda index: loaded.problem_of(runs[index])):
        cell = loaded.cell(runs[index][:-1])
        is_alone = alone or cell.batch_key is None
        key = runs[index][-1], cell.signature if is_alone else (cell.problem, cell.batch_key)
        groups.setdefault(key, {}).setdefault(cell.signature, []).append(index)
    found = []
    for group in groups.values():
        copies = list(group.values())
        first = runs[copies[0][0]]
        most = max(_BATCH_PARAMETERS // loaded.cell(first[:-1]).parameters, 8)
        for start in range(0, len(copies), most):
            part = copies[start : start + most]
            found.append(Batch(first[-1], [runs[same[0]][:-1] for same in part], part))
    return found


def solve(
    loaded: LoadedStudy,
    batch: Batch,
    notify: Callable[[str], None] = lambda state: None,
    journal: Journal | None = None,
) -> list[Outcome]:
    """An outcome for each cell of a batch. `notify` hears from the CompilerWatch."""
    cells = [loaded.cell(position) for position in batch.cells]
    model, solvers = loaded.model(cells[0].problem), [cell.solver for cell in cells]
    stream, record = Stream(loaded.study.seed, batch.replicate), loaded.study.record
    clock = with_subprocesses if loaded.code else time.thread_time  # users' code has its process

    def go() -> list[Outcome]:
        if model.rejected is not None:
            model.rejected[0] = 0
        if cells[0].batch_key is None:
            return [solvers[0].solve(model, stream, record)]
        return type(solvers[0]).solve_together(solvers, model, stream, record)

    def so_far() -> float:
        return max(clock() - started - compiler.cpu_seconds, 0.0)

    with loaded.surroundings(cells[0].problem), CompilerWatch(notify).watching() as compiler:
        started, since = clock(), time.monotonic()
        try:
            if journal is None or isinstance(model, LinearModel):  # its moves make no calls
                outcomes = go()
            else:  # another thread asks, and cannot read this one's clock
                journal.seconds = so_far if loaded.code else lambda: time.monotonic() - since
                outcomes = journal.kept(model, go)
        except NoFiniteCost as error:
            raise NoFiniteCost(error.calls, model.remarks) from None
        seconds = so_far() + (journal.earlier_seconds if journal else 0)
    evaluations = sum(outcome.evaluations for outcome in outcomes) or 1
    for outcome in outcomes:
        outcome.seconds = seconds * outcome.evaluations / evaluations
        complete(outcome, model)
    return outcomes

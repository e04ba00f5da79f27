"""Solve runs: equal cells once, and cells that can share a kernel together."""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from ..jit import CompilerWatch
from ..model import Model, Noise
from ..outputs import OUTPUTS
from ..solvers.outcome import NoFiniteCost, Outcome
from ..streams import Stream
from .clock import with_subprocesses
from .finishing import finish
from .fresh_costs import average_afresh
from .journal import Journal
from .loaded import LoadedStudy, Position
from .own_outputs import measured
from .repeats import Repeats

# A batch holds at most this many runs x parameters, so that one of a large model ends soon, but
# always enough runs to fill a vector of float64.
_BATCH_PARAMETERS, _FEWEST_IN_A_BATCH = 12_000, 8

# What else leaves a likelihood without a value.
_NO_COST = {
    Noise.FITTED: {"the formula for sigma must be above 0 for every datum"},
    Noise.POISSON: {"a predicted count must not be negative, nor 0 where one was seen"},
}


class Batch(NamedTuple):
    """Runs that are solved in one go. `copies[k]` are the runs that equal `runs[k]`.

    A run is a cell's position, and then a replicate.
    """

    runs: list[Position]
    copies: list[list[int]]


def batches(loaded: LoadedStudy, runs: Sequence[Position], *, alone: bool = False) -> list[Batch]:
    """Group runs. Copies are indices into `runs`."""
    if loaded.study.is_simulation:
        return [Batch([run], [[index]]) for index, run in enumerate(runs)]
    groups: dict[object, dict[tuple[str, int], list[int]]] = {}
    for index in sorted(range(len(runs)), key=lambda index: loaded.problem_of(runs[index])):
        cell, replicate = loaded.cell(runs[index][:-1]), runs[index][-1]
        key: object = cell.signature, replicate
        if not alone and cell.batch_key is not None:
            key = cell.problem, cell.batch_key, replicate if cell.replicates_together == 1 else None
        groups.setdefault(key, {}).setdefault((cell.signature, replicate), []).append(index)
    found = []
    for group in groups.values():
        copies = list(group.values())
        cell = loaded.cell(runs[copies[0][0]][:-1])
        most = max(_BATCH_PARAMETERS // cell.parameters, _FEWEST_IN_A_BATCH)
        most = cell.replicates_together if cell.replicates_together > 1 else most
        for start in range(0, len(copies), most):
            part = copies[start : start + most]
            found.append(Batch([runs[same[0]] for same in part], part))
    return found


def solve(
    loaded: LoadedStudy,
    batch: Batch,
    notify: Callable[[str], None] = lambda state: None,
    journal: Journal | None = None,
    *,
    folder: Path | None = None,
    repeats: Repeats | None = None,
) -> list[Outcome]:
    """An outcome for each run of a batch.

    `notify` hears the runs' notices, and what a CompilerWatch says. `folder` is for a model that
    works in a private one, and `repeats` checks that a user's model gives its best cost again.
    """
    cells = [loaded.cell(run[:-1]) for run in batch.runs]
    model, solvers = loaded.model(cells[0].problem), [cell.solver for cell in cells]
    streams, record = (
        [Stream(loaded.study.seed, run[-1]) for run in batch.runs],
        loaded.study.record,
    )
    # A user's code has a process to itself, and may start others. Anything else shares a worker.
    clock = with_subprocesses if loaded.code else time.thread_time

    def solve_on(watched: Model) -> list[Outcome]:
        model.log.clear()
        if cells[0].batch_key is None:
            outcome = solvers[0].solve(watched, streams[0], record)
            if model.is_noisy:
                average_afresh(outcome, watched)
            return [outcome]
        if cells[0].replicates_together > 1:
            return type(solvers[0]).solve_replicates(solvers, watched, streams, record)
        return type(solvers[0]).solve_together(solvers, watched, streams[0], record)

    def cpu_seconds() -> float:
        return max(clock() - started - compiler.cpu_seconds, 0.0)

    with (
        loaded.surroundings(cells[0].problem, folder) as notices,
        CompilerWatch(notify).watching() as compiler,
    ):
        started, since = clock(), time.monotonic()
        try:
            if journal is None:
                outcomes = solve_on(model)
            else:
                # Another thread saves the journal, and cannot read this thread's own clock.
                journal.seconds = cpu_seconds if loaded.code else lambda: time.monotonic() - since
                outcomes = journal.kept(model, solve_on)
        except NoFiniteCost as error:
            raise NoFiniteCost(
                error.calls, model.log.remarks | _NO_COST.get(model.noise, set())
            ) from None
        seconds = cpu_seconds() + (journal.earlier_seconds if journal else 0)
        if repeats is not None and loaded.model_code(cells[0].problem) and not model.is_noisy:
            outcomes[0].notices += repeats.check(
                model, outcomes[0], dict(solvers[0]).get("precision")
            )
        if loaded.problem(cells[0].problem).outputs is not None:
            for outcome, stream in zip(outcomes, streams, strict=True):
                best = model.values(outcome.best_weights)
                outcome.arrays[OUTPUTS] = measured(loaded, cells[0].problem, best, stream)

    evaluations = sum(outcome.evaluations for outcome in outcomes) or 1
    for outcome, solver in zip(outcomes, solvers, strict=True):
        outcome.seconds = seconds * outcome.evaluations / evaluations
        finish(outcome, model, solver)
        outcome.notices += [*notices, *model.log.notices]
        for notice in outcome.notices:
            notify(notice)
    return outcomes

"""Compute runs in this process. An exception fails only the runs that raise it."""

import contextlib
import functools
import threading
import traceback
from collections.abc import Callable, Generator, Sequence

from ...storage import Failure, Journals, Result, StoreError
from ...studies.execution import Batch, Journal, Position, batches, solve
from .job import JobContext
from .news import Pulse, beating
from .storing import retrying

Finished = list[tuple[int, Result]]  # with each result, its index among the runs asked for
# Hears "start" with the indices of runs, "pulse" with a Pulse, or "notice" with a text.
Notify = Callable[[str, object], None]

_LONGEST_TEXT = 8000


def compute(
    context: JobContext, runs: Sequence[Position], notify: Notify, *, alone: bool = False
) -> Generator[Finished, None, None]:
    """The results, a batch at a time."""
    solver, loaded = _Solver(context, notify), context.loaded()
    with beating(solver.beat):
        for batch in batches(loaded, runs, alone=alone):
            loaded.model(loaded.problem_of(batch.cells[0]))
            notify("start", [index for copies in batch.copies for index in copies])
            yield solver.results(batch)


class _Solver:
    """Keeps the journal of the run under way, which `beat` saves from another thread."""

    def __init__(self, context: JobContext, notify: Notify) -> None:
        self._context, self._loaded, self._notify = context, context.loaded(), notify
        self._journals, self._lock = (
            retrying(lambda: Journals(context.store.location)),
            threading.Lock(),
        )
        self._current: tuple[Position, Journal, int] | None = None
        self._said: set[str] = set()

    def results(self, batch: Batch) -> Finished:
        try:
            results: list[Result] = self._solved(batch)
        except StoreError:
            raise
        except BaseException as error:  # a model may call sys.exit, too
            if len(batch.cells) > 1:
                pairs = zip(batch.cells, batch.copies, strict=True)
                singles = (Batch(batch.replicate, [cell], [copies]) for cell, copies in pairs)
                return [pair for single in singles for pair in self.results(single)]
            results = [failure_of(error)]
        pairs_of_copies = zip(results, batch.copies, strict=True)
        return [(index, result) for result, copies in pairs_of_copies for index in copies]

    def _solved(self, batch: Batch) -> list[Result]:
        run, parts = (*batch.cells[0], batch.replicate), []
        with contextlib.suppress(OSError):
            parts = list(self._journals.read(run))
        identity = f"{self._context.job.build} {self._context.job.models}"
        journal = Journal(identity, parts, lambda: self._journals.delete([run]), self._say_once)
        cell = self._loaded.cell(batch.cells[0])
        self._current = (
            run,
            journal,
            cell.solver.likely_evaluations(self._loaded.model(cell.problem)),
        )
        try:
            outcomes = solve(
                self._loaded, batch, functools.partial(self._notify, "notice"), journal
            )
        finally:
            with self._lock:
                self._current = None
        if journal.was_saved:  # the driver may have to hold the result for a while
            self._save(run, journal)
        return [outcome.variables() for outcome in outcomes]

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._notify("notice", text)

    def beat(self) -> None:
        with self._lock:
            if self._current is not None:
                run, journal, length = self._current
                journal.wake()
                self._save(run, journal)
                self._notify(
                    "pulse", Pulse(journal.calls, journal.replayed, journal.best_cost, length)
                )

    def _save(self, run: Position, journal: Journal) -> None:
        with contextlib.suppress(OSError):  # the next beat tries again
            journal.save(functools.partial(self._journals.write, run))


def failure_of(error: BaseException) -> Failure:
    lines = "".join(traceback.format_exception(error))
    return Failure(type(error).__name__, str(error)[:_LONGEST_TEXT], lines[-_LONGEST_TEXT:])

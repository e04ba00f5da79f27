"""Compute runs in this process. An exception fails only the runs that raise it."""

import contextlib
import functools
import threading
from collections.abc import Generator, Sequence
from typing import NamedTuple

from ...storage import Journals, Result, StoreError
from ...studies import BadData
from ...studies.execution import Batch, Journal, Position, batches, solve
from .events import RunProgress, at_each_heartbeat
from .failures import failure_of
from .job import JobContext
from .protocol import Finished, Message, Notify
from .simulating import compute_simulations
from .storing import retrying


def compute(
    context: JobContext, runs: Sequence[Position], notify: Notify, *, alone: bool = False
) -> Generator[Finished, None, None]:
    """The results, a batch at a time. With `alone`, a batch holds one run and its copies.

    Copies are runs that are sure to be equal, and are computed once.
    """
    if context.study.is_simulation:
        yield from compute_simulations(context, runs, notify)
        return
    runner = _BatchRunner(context, notify)
    loaded = context.loaded()
    with at_each_heartbeat(runner.heartbeat):
        for batch in batches(loaded, runs, alone=alone):
            # The model is built before STARTED, from which a timeout counts.
            with contextlib.suppress(BadData):  # solving raises it again
                loaded.model(loaded.problem_of(batch.runs[0]))
            notify(Message.STARTED, [index for copies in batch.copies for index in copies])
            yield runner.results(batch)


class _UnderWay(NamedTuple):
    """The first run of the batch that is being solved."""

    run: Position
    journal: Journal
    likely_calls: int


class _BatchRunner:
    """Solves batches, each with a journal of its model's calls from which it can resume."""

    def __init__(self, context: JobContext, notify: Notify) -> None:
        self._context, self._loaded = context, context.loaded()
        self._notify = notify
        self._journals = retrying(lambda: Journals(context.store.location))
        self._has_no_timeout = context.job.timeout is None
        self._journal_identity = f"{context.job.build} {context.job.models_hash}"
        self._under_way: _UnderWay | None = None
        self._lock = threading.Lock()  # so that no heartbeat saves the journal of a finished run
        self._said: set[str] = set()

    def results(self, batch: Batch) -> Finished:
        try:
            results = self._solve(batch)
        except StoreError:
            raise
        except BaseException as error:  # a model may call sys.exit, too
            if len(batch.runs) > 1:
                return self._results_cell_by_cell(batch)
            results = [failure_of(error)]
        finished: Finished = []
        for result, copies in zip(results, batch.copies, strict=True):
            finished += [(index, result) for index in copies]
        return finished

    def _results_cell_by_cell(self, batch: Batch) -> Finished:
        """This finds out which cells of a batch raise."""
        finished: Finished = []
        for run, copies in zip(batch.runs, batch.copies, strict=True):
            finished += self.results(Batch([run], [copies]))
        return finished

    def _solve(self, batch: Batch) -> list[Result]:
        run = batch.runs[0]
        journal = self._open_journal(run)
        cell = self._loaded.cell(run[:-1])
        likely_calls = cell.solver.likely_evaluations(self._loaded.model(cell.problem))
        self._under_way = _UnderWay(run, journal, likely_calls)
        try:
            folder, repeats = self._context.job.private_folder(run), self._context.repeats
            outcomes = solve(
                self._loaded,
                batch,
                self._notice,
                journal,
                folder=folder,
                repeats=repeats,
                may_retime=self._has_no_timeout,
            )
        finally:
            with self._lock:
                self._under_way = None
        if journal.was_saved:  # a slow run's result may wait long to be written, and could be lost
            self._save_journal(run, journal)
        return [outcome.variables() for outcome in outcomes]

    def heartbeat(self) -> None:
        """Save the journal and report progress. Another thread calls this."""
        with self._lock:
            if self._under_way is None:
                return
            run, journal, likely_calls = self._under_way
            journal.wake()
            self._save_journal(run, journal)
            progress = RunProgress(journal.calls, journal.replayed, journal.best_cost, likely_calls)
            self._notify(Message.PROGRESS, progress)

    def _open_journal(self, run: Position) -> Journal:
        try:
            parts = list(self._journals.read(run))
        except OSError:  # the run starts afresh
            parts = []
        discard = functools.partial(self._journals.delete, [run])
        return Journal(self._journal_identity, parts, discard, self._notice_once)

    def _save_journal(self, run: Position, journal: Journal) -> None:
        with contextlib.suppress(OSError):  # the next heartbeat tries again
            journal.save(functools.partial(self._journals.write, run))

    def _notice(self, text: str) -> None:
        self._notify(Message.NOTICE, text)

    def _notice_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._notice(text)

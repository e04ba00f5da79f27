"""The work that a launch has left, and who may write each block.

A block has one task, which writes it. If that task proves slow, the block's other runs become
tasks of their own. The driver writes their results, once the block's own task has ended.
"""

import collections
from collections.abc import Collection, Mapping

from ...storage import Block, Index, Result, Store
from ...studies.execution import LoadedStudy, batches
from ..worker.job import Job
from ..worker.storing import Report, retrying, store_results
from ..worker.task import Task
from .tally import Tally


class Backlog:
    """It holds a few numbers for each block, and something for a run only where runs are slow."""

    def __init__(
        self, job: Job, store: Store, loaded: LoadedStudy, work: Mapping[Index, int], tally: Tally
    ) -> None:
        self.waiting = collections.deque(map(Task, work))
        self._job, self._store, self._loaded, self._tally = job, store, loaded, tally
        self._left, self._owned = dict(work), set(work)
        self._failed: dict[Index, int] = {}
        self._given: dict[Index, set[int]] = {}  # of spread blocks: places with tasks of their own
        self._held: dict[Index, dict[int, Result]] = {}

    def spread(self, index: Index, begun: Collection[int] = ()) -> None:
        """Make tasks of a block's other runs. Those that are solved together stay together."""
        if begun and (index in self._given or self._left[index] <= len(begun)):
            return
        given, block = self._given.setdefault(index, set()), Block(self._store, index)
        left = retrying(lambda: self._job.selection.places(block, self._job.claim.number))
        places = [place for place in left.tolist() if place not in given and place not in begun]
        runs = list(map(tuple, self._store.layout.runs_of(index)[places].tolist()))
        for batch in batches(self._loaded, runs, alone=self._job.is_sandboxed):
            own = tuple(sorted(places[at] for copies in batch.copies for at in copies))
            self.waiting.append(Task(index, own))
        given.update(places)

    def take(self, task: Task, answer: Report | dict[int, Result] | None) -> None:
        """What a task returned, or None if it has to be sent again."""
        index = task.block
        if isinstance(answer, Report):
            self._count(index, answer)
        if task.places:
            results = answer if isinstance(answer, dict) else {}
            self._held.setdefault(index, {}).update(results)
            if rest := tuple(place for place in task.places if place not in results):
                self.waiting.appendleft(Task(index, rest))
        elif index in self._given:
            self._owned.remove(index)
            self.spread(index)
        elif self._left[index]:
            self.waiting.appendleft(task)

    def write_held(self) -> None:
        for index in [index for index in self._held if index not in self._owned]:
            results = self._held.pop(index)
            self._count(index, store_results(self._job, Block(self._store, index), results))

    def _count(self, index: Index, report: Report) -> None:
        self._tally.finished += self._left[index] - report.left
        self._tally.failed += report.failed - self._failed.get(index, 0)
        self._tally.add(report)
        self._left[index], self._failed[index] = report.left, report.failed

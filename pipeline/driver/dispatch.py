"""Feed blocks to the workers, a bounded window at a time, until none has runs left."""

import collections
import contextlib
import itertools
import queue
import time
from collections.abc import Mapping
from typing import Any

from ...storage import Index
from ..cluster.connection import Cluster
from ..errors import LaunchError
from ..worker.job import Job
from ..worker.task import Isolation, Report, work_on_block
from .progress import Progress

_POLL_SECONDS = 0.25
_NO_WORKERS_SECONDS = 1


class Dispatch:
    """The driver holds a few numbers for each block, and nothing for a run."""

    def __init__(
        self, cluster: Cluster, job: Job, work: Mapping[Index, int], progress: Progress
    ) -> None:
        self.finished = self.failed = self.at_level_limit = self.mostly_rejected = 0
        self._cluster, self._job, self._progress = cluster, job, progress
        self._left, self._waiting = dict(work), collections.deque(work)
        self._failed: dict[Index, int] = {}
        self._isolation: dict[Index, Isolation] = {}
        self._running: dict[str, tuple[Any, Index]] = {}
        self._answered: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._serial = itertools.count()
        self._window, self._counted_at, self._last_seen = 0, 0.0, time.monotonic()

    def complete(self) -> None:
        client, topic = self._cluster.client, f"lehr-{self._job.claim.token}"
        client.subscribe_topic(topic, self._hear)
        try:
            while self._waiting or self._running:
                self._count_workers()
                while self._waiting and len(self._running) < self._window:
                    self._submit(self._waiting.popleft())
                with contextlib.suppress(queue.Empty):
                    self._collect(*self._running.pop(self._answered.get(timeout=_POLL_SECONDS)))
                self._progress.update(self.finished, self.failed)
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be what went wrong
                for future, _ in self._running.values():
                    future.release()
                client.unsubscribe_topic(topic)

    def _hear(self, event: tuple[float, str]) -> None:
        if event[1] == "compiling":
            self._progress.notice("Compiling with numba; lehr's kernels are kept for next time.")
        else:
            self._progress.notice(event[1], is_warning=True)

    def _count_workers(self) -> None:
        now = time.monotonic()
        if now - self._counted_at < _POLL_SECONDS:
            return
        threads = self._cluster.threads()
        self._window, self._counted_at = 2 * threads + 2, now
        if threads or self._cluster.local:
            self._last_seen = now
        elif now - self._last_seen > _NO_WORKERS_SECONDS:
            self._progress.notice("The cluster has no workers. Waiting for some; Ctrl-C stops.")

    def _submit(self, index: Index) -> None:
        key = f"lehr-{self._job.claim.token}-{next(self._serial)}"
        isolation = self._isolation.get(index, Isolation.NONE)
        future = self._cluster.submit(key, work_on_block, self._job, index, isolation)
        self._running[key] = future, index
        future.add_done_callback(lambda _: self._answered.put(key))

    def _collect(self, future: Any, index: Index) -> None:
        report = self._report(future, index)
        if report is not None:
            self.finished += self._left[index] - report.left
            self.failed += report.failed - self._failed.get(index, 0)
            self.at_level_limit += report.at_level_limit
            self.mostly_rejected += report.mostly_rejected
            self._left[index], self._failed[index] = report.left, report.failed
            if self._isolation.get(index) == Isolation.GIVE_UP_RUN:
                self._isolation[index] = Isolation.ONE_RUN
        if self._left[index]:
            self._waiting.appendleft(index)

    def _report(self, future: Any, index: Index) -> Report | None:
        """What a task reported, or None if it has to be sent again."""
        import distributed

        try:
            # If its worker has died since, Dask is computing it again, and that may take long.
            report: Report | str = future.result(timeout=2)
        except distributed.KilledWorker:
            isolation = min(self._isolation.get(index, Isolation.NONE) + 1, Isolation.GIVE_UP_RUN)
            self._isolation[index] = Isolation(isolation)
            return None
        except TimeoutError:
            return None
        except distributed.CancelledError:
            self._cluster.threads()
            return None
        finally:
            future.release()
        if isinstance(report, str):
            raise LaunchError(f"A worker cannot take part: {report}")
        if report.halt:
            raise LaunchError(report.halt)
        return report

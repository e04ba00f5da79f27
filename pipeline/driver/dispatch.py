"""Feed tasks to the workers, a bounded window at a time, until none is left."""

import collections
import concurrent.futures
import contextlib
import itertools
import queue
import time
from typing import Any, NamedTuple

from ...storage import Failure
from ...studies import Study
from ..cluster.connection import Cluster
from ..errors import LaunchError
from ..formatting import cell_text, failure_lines
from ..worker.job import Job
from ..worker.news import Pulse
from ..worker.task import Halt, Isolation, Task, work_on_block
from .backlog import Backlog
from .progress import Progress
from .tally import Tally

_POLL_SECONDS = 0.25
_NO_WORKERS_SECONDS = 1
_STARTS_A_LEVEL = 4  # of isolation: starts that ended with a lost worker, and got no further
# An adaptive cluster asks for a worker for each 5 s of queued work, and a task takes about 1 s.
_WINDOW_A_THREAD, _LEAST_WINDOW = 16, 64


class _Sent(NamedTuple):
    future: Any
    task: Task
    workers: list[str] | None  # those that may take it; None for all


class Dispatch:
    def __init__(
        self,
        cluster: Cluster,
        job: Job,
        study: Study,
        backlog: Backlog,
        tally: Tally,
        progress: Progress,
    ) -> None:
        self._cluster, self._job, self._study = cluster, job, study
        self._backlog, self._tally, self._progress = backlog, tally, progress
        self._sent: dict[str, _Sent] = {}
        self._inbox: queue.SimpleQueue[list[Any]] = queue.SimpleQueue()
        self._vain_starts: collections.Counter[Task] = collections.Counter()
        self._most_calls: dict[Task, int] = {}
        self._serial, self._has_failed, self._has_worked = itertools.count(), False, False
        self._window, self._counted_at, self._last_seen = 0, 0.0, time.monotonic()
        self._able: list[str] | None = None

    def complete(self) -> None:
        client, waiting = self._cluster.client, self._backlog.waiting
        client.subscribe_topic(self._job.topic, lambda event: self._inbox.put(list(event[1])))
        try:
            while waiting or self._sent:
                self._count_workers()
                while waiting and len(self._sent) < self._window:
                    self._submit(waiting.popleft())
                with contextlib.suppress(queue.Empty):
                    self._hear(*self._inbox.get(timeout=_POLL_SECONDS))
                    for _ in range(self._inbox.qsize()):
                        self._hear(*self._inbox.get())
                self._backlog.write_held()
                self._progress.update()
        finally:
            with contextlib.suppress(Exception):  # the scheduler may be what went wrong
                for sent in self._sent.values():
                    sent.future.release()
                client.unsubscribe_topic(self._job.topic)

    def _count_workers(self) -> None:
        now, set_aside = time.monotonic(), self._cluster.set_aside
        if now - self._counted_at < _POLL_SECONDS:
            return
        present, self._counted_at = self._cluster.workers(), now
        able = {
            address: threads for address, threads in present.items() if address not in set_aside
        }
        self._window, self._able = _WINDOW_A_THREAD * sum(able.values()) + _LEAST_WINDOW, None
        if len(able) < len(present):  # tasks are then tied to workers, so none is sent ahead
            self._window, self._able = sum(able.values()), sorted(able)
        for key, sent in list(self._sent.items()):
            if sent.workers is not None and not able.keys() & sent.workers:
                sent.future.release()
                self._end(key, None)
        if present and not able and not self._has_worked and not self._sent:
            address = next(iter(present))
            raise LaunchError(f"Worker {address} cannot take part: {set_aside[address]}")
        if able or self._cluster.local:
            self._last_seen = now
        elif now - self._last_seen > _NO_WORKERS_SECONDS:
            able_ones = " that can take part" * bool(present)
            self._progress.notice(
                f"The cluster has no workers{able_ones}. Waiting for some; Ctrl-C stops."
            )

    def _submit(self, task: Task) -> None:
        key = f"{self._job.topic}-{next(self._serial)}"
        isolation = Isolation(
            min(self._vain_starts[task] // _STARTS_A_LEVEL, Isolation.GIVE_UP_RUN)
        )
        future = self._cluster.submit(
            key, (work_on_block, self._job, task, isolation, key), self._able
        )
        self._sent[key] = _Sent(future, task, self._able)
        future.add_done_callback(lambda _: self._inbox.put([key, "ended", None]))

    def _hear(self, key: str, kind: str, content: Any) -> None:
        if kind == "notice" and content == "compiling":
            self._progress.notice("Compiling with numba; lehr's kernels are kept for next time.")
        elif kind == "notice":
            self._progress.notice(content, is_warning=True)
        elif kind == "failure":
            self._first_failure(content[0], Failure(*content[1:]))
        elif key not in self._sent:
            return
        elif kind == "started":
            self._vain_starts[self._sent[key].task] += 1
        elif kind == "pulse":
            self._pulse(key, self._sent[key].task, content[0], Pulse(*content[1:]))
        else:
            self._end(key, self._answer(self._sent[key].future))

    def _first_failure(self, run: list[int], failure: Failure) -> None:
        if not self._has_failed:
            self._has_failed = True
            where = cell_text(self._study.values_at(run[:-1]) | {"replicate": run[-1]})
            lines = failure_lines(failure.type, failure.message, failure.output)
            self._progress.notice(
                "\n".join([f"A run has failed ({where}); the others go on.", *lines])
            )

    def _pulse(self, key: str, task: Task, begun: list[int], pulse: Pulse) -> None:
        self._tally.hear(key, pulse)
        if pulse.calls > self._most_calls.get(task, 0):
            self._most_calls[task], self._vain_starts[task], self._has_worked = pulse.calls, 0, True
        if (
            not task.places
            and not self._backlog.waiting
            and self._vain_starts[task] < _STARTS_A_LEVEL
        ):
            self._backlog.spread(task.block, begun)

    def _end(self, key: str, answer: Any) -> None:
        task = self._sent.pop(key).task
        self._tally.forget(key)
        if isinstance(answer, Halt):
            raise LaunchError(answer.reason)
        if isinstance(answer, list):
            self._set_aside(*answer)
            self._vain_starts[task], answer = 0, None
        elif answer is not None:
            self._has_worked = True
            self._most_calls.pop(task, None)
            del self._vain_starts[task]
        self._backlog.take(task, answer)

    def _set_aside(self, address: str, reason: str) -> None:
        if self._cluster.local is not None:  # its workers are all alike
            raise LaunchError(f"Worker {address} cannot take part: {reason}")
        self._cluster.set_aside[address], self._counted_at = reason, 0.0
        if self._cluster.able() or self._has_worked:
            self._progress.notice(f"Worker {address} is set aside: {reason}", is_warning=True)

    def _answer(self, future: Any) -> Any:
        """What a task returned, or None if it has to be sent again."""
        if isinstance(future, concurrent.futures.Future):
            return future.result()
        import distributed

        try:
            # If its worker has died since, Dask is computing it again, and that may take long.
            return future.result(timeout=10)
        except (distributed.KilledWorker, TimeoutError):
            return None
        except distributed.CancelledError:
            self._cluster.workers()
            return None
        finally:
            future.release()

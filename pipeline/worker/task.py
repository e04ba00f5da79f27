"""A worker's task: compute a block's runs for about a second, write them, and report."""

import contextlib
import enum
import time
from typing import Any, NamedTuple

import numpy as np

from ...storage import Block, Failure, Index, Result, StoreError
from ...studies.execution import FitRequest, StoredFit
from ..errors import LaunchError
from .in_process import compute
from .job import Job, JobContext
from .news import News, Pulse, beating
from .sandbox import compute_in_sandbox, measure_in_sandbox
from .storing import Report, disk_trouble, retrying, store_results

_SLICE_SECONDS = 1.0


class Isolation(enum.IntEnum):
    """How a task is run, as more and more workers are lost while it gets nowhere."""

    NONE = 0
    SANDBOXED = 1
    ONE_RUN = 2
    GIVE_UP_RUN = 3


class Task(NamedTuple):
    """With `places`, it computes just those runs, and returns them for the driver to write."""

    block: Index
    places: tuple[int, ...] = ()


class Halt(NamedTuple):
    """The launch cannot go on."""

    reason: str


def work_on_block(
    job: Job, task: Task, isolation: Isolation, key: str
) -> Report | dict[int, Result] | Halt:
    """Doing this twice is harmless: what is left to do is read from the store.

    It raises LaunchError if this worker cannot take part.
    """
    try:
        context, news = retrying(lambda: JobContext.of(job)), News(job.topic, key)
        block, results = Block(context.store, task.block), {}
        places = np.array(task.places)
        if not task.places:
            places = retrying(lambda: job.selection.places(block, job.claim.number))
        if places.size:
            retrying(context.check_claim)
            news.tell("started")
            with beating(news.beat):
                results = _compute_slice(context, block, places, isolation, news)
        return results if task.places else store_results(job, block, results)
    except StoreError as error:
        return Halt(str(error))
    except OSError as error:
        return Halt(disk_trouble(job.url, error))


def work_on_fit(job: Job, request: FitRequest) -> StoredFit | str:
    """The fit, or why it could not be measured."""
    try:
        return measure_in_sandbox(retrying(lambda: JobContext.of(job)), request)
    except (LaunchError, StoreError, OSError) as error:
        return str(error)


def _compute_slice(
    context: JobContext, block: Block, places: np.ndarray, isolation: Isolation, news: News
) -> dict[int, Result]:
    job = context.job
    places = places[:1] if isolation >= Isolation.ONE_RUN else places
    if isolation >= Isolation.GIVE_UP_RUN:
        reason = (
            "it got no further on any of many workers, which all died. "
            "Does it need more memory, or longer jobs?"
        )
        return {int(places[0]): Failure("WorkerDied", reason, worker=news.worker)}

    def notify(kind: str, content: Any) -> None:
        if kind == "start":
            news.places += places[content].tolist()
            news.pulse = Pulse()
        elif kind == "pulse":
            news.pulse = content
        else:
            news.notice(content)

    runs = list(map(tuple, block.store.layout.runs_of(block.index)[places].tolist()))
    source = (compute_in_sandbox if job.is_sandboxed or isolation else compute)(
        context, runs, notify
    )
    results: dict[int, Result] = {}
    deadline, has_failed = time.monotonic() + _SLICE_SECONDS, False
    with contextlib.closing(source):
        for finished in source:
            for at, result in finished:
                if isinstance(result, Failure):
                    result = result._replace(worker=news.worker)
                    if not has_failed:
                        news.tell("failure", [runs[at], *result])
                    has_failed = True
                results[int(places[at])] = result
            if time.monotonic() > deadline:
                break
    return results

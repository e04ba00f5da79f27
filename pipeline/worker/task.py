"""A worker's task: compute a block's runs for about a second, write them, and report.

A block is the set of runs that share their files in the store. A run's place is its index there.
"""

import contextlib
import enum
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...storage import Block, Failure, Index, Result, StoreError
from ...studies.execution import FitRequest, fit_or_fault
from ..errors import LaunchError, StoreOutOfReach
from ..results.outputs import as_variables
from .events import TaskEvents, at_each_heartbeat
from .in_process import compute
from .job import Job, JobContext
from .protocol import Answer, Message, Request
from .sandbox import compute_in_sandbox, measure_in_sandbox
from .storing import BlockReport, disk_trouble, is_disk_full, retrying, store_results

# A task begins no run after this long. Longer means fewer writes, and more work lost to a kill.
_SLICE_SECONDS = 1.0


class Isolation(enum.IntEnum):
    """The steps by which the driver singles out a run that keeps killing its workers."""

    NONE = 0
    SANDBOXED = 1  # compute in a child process, even if the job needs none
    ONE_RUN = 2  # and only the task's first run
    GIVE_UP_RUN = 3  # fail that run without computing it


class Task(NamedTuple):
    """Work on one block.

    Without `places`, the task computes whichever runs the block still needs, and writes them. With
    `places`, it computes those runs, and returns the results for the driver to write. So does
    any task whose results the store has no room for yet.
    """

    block: Index
    places: tuple[int, ...] = ()


class Halt(NamedTuple):
    """A task's answer when the launch cannot go on, on any worker."""

    reason: str


def work_on_block(
    job: Job, task: Task, isolation: Isolation, key: str
) -> BlockReport | dict[int, Result] | Halt:
    """Do a slice of a task. Doing it twice is harmless: what is left is read from the store.

    `key` names the task in its events. It raises LaunchError if this worker cannot take part.
    """
    try:
        context = retrying(lambda: JobContext.of(job))
        events = TaskEvents(job.topic, key)
        block = Block(context.store, task.block)
        if task.places:
            return _compute_slice(context, block, np.array(task.places), isolation, events)
        places = retrying(lambda: job.selection.places(block, job.claim.number))
        results = _compute_slice(context, block, places, isolation, events) if places.size else {}
        flat = as_variables(results, context.declared)
        if flat is None:
            retrying(context.reopen)
            flat = as_variables(results, context.declared)
        if flat is None:
            return results
        block = Block(context.store, task.block)
        return store_results(job, block, flat, not context.study.is_simulation)
    except StoreError as error:
        return Halt(str(error))
    except OSError as error:
        if is_disk_full(error):
            return Halt(disk_trouble(job.url, error))
        raise StoreOutOfReach(disk_trouble(job.url, error)) from None


def work_on_request(job: Job, request: Request) -> Answer:
    """A problem's fit or its probe, or why it could not be measured."""
    try:
        return measure_in_sandbox(retrying(lambda: JobContext.of(job)), request)
    except (LaunchError, StoreError, OSError) as error:
        return str(error)


def work_on_fits(job: Job, requests: list[FitRequest]) -> list[Answer]:
    if job.code:
        return [work_on_request(job, request) for request in requests]
    loaded = retrying(lambda: JobContext.of(job)).loaded()
    return [fit_or_fault(loaded, request) for request in requests]


def _compute_slice(
    context: JobContext, block: Block, places: np.ndarray, isolation: Isolation, events: TaskEvents
) -> dict[int, Result]:
    """The results, by place, of as many of these runs as begin within the slice."""
    retrying(context.check_claim)
    events.task_started()
    if isolation >= Isolation.GIVE_UP_RUN:
        reason = (
            "it got no further on any of many workers, which all died. "
            "Does it need more memory, or longer jobs?"
        )
        return {int(places[0]): Failure("WorkerDied", reason, worker=events.worker)}
    if isolation >= Isolation.ONE_RUN:
        places = places[:1]

    def notify(message: Message, content: Any) -> None:
        if message is Message.STARTED:
            events.runs_started(places[content].tolist())
        elif message is Message.PROGRESS:
            events.progressed(content)
        else:
            events.notice(content)

    runs = list(map(tuple, block.store.layout.runs_of(block.index)[places].tolist()))
    if context.job.is_sandboxed or isolation >= Isolation.SANDBOXED:
        batches = compute_in_sandbox(context, runs, notify)
    else:
        batches = compute(context, runs, notify)
    results: dict[int, Result] = {}
    deadline = time.monotonic() + _SLICE_SECONDS
    with at_each_heartbeat(events.heartbeat), contextlib.closing(batches):
        for finished in batches:
            for index, result in finished:
                if isinstance(result, Failure):
                    result = _with_folder(result, context.job.private_folder(runs[index]))
                    result = result._replace(worker=events.worker)
                    events.run_failed(runs[index], result)
                results[int(places[index])] = result
            if time.monotonic() > deadline:
                break
    return results


def _with_folder(failure: Failure, folder: Path) -> Failure:
    if not folder.is_dir():
        return failure
    return failure._replace(message=f"{failure.message} (its files are kept in {folder})")

"""A worker's task: compute a block's runs for about a second, write them, and report."""

import contextlib
import enum
import errno
import functools
import socket
import time
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

import numpy as np

from ...storage import FAILED, Block, Failure, Index, Result, StoreError, write_runs
from ...studies.execution import FitRequest, StoredFit
from ...studies.solvers import Stop
from ..errors import LaunchError
from .in_process import Finished, Notify, compute
from .job import Job, JobContext
from .sandbox import compute_in_sandbox, measure_in_sandbox

_SLICE_SECONDS = 1.0
_RETRY_PAUSES = (0.05, 0.2, 1.0, 3.0)
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

Value = TypeVar("Value")


class Isolation(enum.IntEnum):
    """How a block is treated, by the number of times that Dask has blamed it for a lost worker."""

    NONE = 0
    SANDBOXED = 1
    ONE_RUN = 2
    GIVE_UP_RUN = 3


class Report(NamedTuple):
    left: int = 0  # selected runs of the block still to compute
    failed: int = 0  # in the block, in this launch
    at_level_limit: int = 0  # in this task
    mostly_rejected: int = 0  # likewise
    halt: str = ""  # why the launch cannot go on


def work_on_block(job: Job, index: Index, isolation: Isolation) -> Report:
    """Doing this twice is harmless: what is left to do is read from the store."""
    try:
        return _work(job, index, isolation)
    except LaunchError as error:
        return Report(halt=f"Worker {_worker_name()} cannot take part: {error}")
    except StoreError as error:
        return Report(halt=str(error))
    except OSError as error:
        return Report(halt=disk_trouble(job.url, error))


def work_on_fit(job: Job, request: FitRequest) -> StoredFit | str:
    """The fit, or why it could not be measured."""
    try:
        return measure_in_sandbox(_retrying(lambda: JobContext.of(job)), request)
    except (LaunchError, StoreError, OSError) as error:
        return str(error)


def disk_trouble(url: str, error: OSError) -> str:
    if error.errno in _DISK_FULL:
        return f"The disk that holds {url} is full. Free some space; what is done is kept."
    return f"{url} cannot be read or written: {error.strerror or error}. Mend that, and try again."


def _work(job: Job, index: Index, isolation: Isolation) -> Report:
    context = _retrying(lambda: JobContext.of(job))
    block, launch = Block(context.store, index), job.claim.number
    places = _retrying(lambda: job.selection.places(block, launch))
    results: dict[int, Result] = {}
    if places.size:
        _retrying(context.check_claim)
        results = _compute_slice(context, block, places, isolation)
        _retrying(lambda: write_runs(block, results, launch, context.check_claim))
    status = _retrying(block.status)
    is_failed = status == FAILED
    if is_failed.any():
        is_failed &= _retrying(lambda: block.settled_by(launch, status))
    done = [result for result in results.values() if not isinstance(result, Failure)]
    at_limit = sum(result["stop_reason"] == Stop.MAX_LEVELS for result in done)
    rejecting = sum(2 * result.get("rejected", 0) > result["evaluations"] for result in done)
    return Report(len(places) - len(results), int(is_failed.sum()), at_limit, rejecting)


def _compute_slice(
    context: JobContext, block: Block, places: np.ndarray, isolation: Isolation
) -> dict[int, Result]:
    job, results = context.job, {}
    places = places[:1] if isolation >= Isolation.ONE_RUN else places
    runs = list(map(tuple, block.store.layout.runs_of(block.index)[places].tolist()))
    source: Generator[Finished, None, None]
    if isolation >= Isolation.GIVE_UP_RUN:
        failure = Failure("WorkerDied", "every worker that tried this run alone died")
        return {int(places[0]): _signed(failure)}
    if job.code or job.timeout is not None or isolation:
        source = compute_in_sandbox(context, runs, _announcer(job))
    else:
        source = compute(context.loaded(), runs, _announcer(job))
    deadline = time.monotonic() + _SLICE_SECONDS
    with contextlib.closing(source):
        for finished in source:
            for at, result in finished:
                results[int(places[at])] = _signed(result)
            if time.monotonic() > deadline:
                break
    return results


def _signed(result: Result) -> Result:
    return result._replace(worker=_worker_name()) if isinstance(result, Failure) else result


def _retrying(action: Callable[[], Value]) -> Value:
    for pause in _RETRY_PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno in _DISK_FULL:
                raise
            time.sleep(pause)
    return action()


def _announcer(job: Job) -> Notify:
    """Tells the driver, once a task, that this worker is compiling, or has a notice."""
    import distributed

    @functools.cache
    def announce(state: str) -> None:
        if state not in ("start", "busy", "idle"):
            distributed.get_worker().log_event(f"lehr-{job.claim.token}", state)

    return announce


def _worker_name() -> str:
    import distributed

    return f"{distributed.get_worker().address} on {socket.gethostname()}"

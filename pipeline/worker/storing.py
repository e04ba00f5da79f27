"""Write results into a block, and say how the block then stands."""

import errno
import functools
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from ...storage import FAILED, Block, Failure, Journals, Result, write_runs
from ...studies.solvers import Stop
from .job import Job

_RETRY_PAUSES = (0.05, 0.2, 1.0, 3.0, 10.0)
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

Value = TypeVar("Value")


class Report(NamedTuple):
    left: int = 0  # selected runs of the block still to compute
    failed: int = 0  # in the block, in this launch
    done: int = 0  # in this write, as are the rest
    evaluations: int = 0
    best_cost: float = float("inf")
    at_level_limit: int = 0
    mostly_rejected: int = 0


def store_results(job: Job, block: Block, results: Mapping[int, Result]) -> Report:
    """Only one process at a time may do this for a block."""
    launch, location = job.claim.number, block.store.location
    if results:
        retrying(
            lambda: write_runs(block, results, launch, functools.partial(job.claim.check, location))
        )
        runs = block.store.layout.runs_of(block.index)[list(results)].tolist()
        retrying(lambda: Journals(location).delete(map(tuple, runs)))
    left, failed = retrying(lambda: _standing(job, block))
    done = [result for result in results.values() if not isinstance(result, Failure)]
    return Report(
        left,
        failed,
        len(done),
        sum(result["evaluations"] for result in done),
        min((result["best_cost"] for result in done), default=float("inf")),
        sum(result["stop_reason"] == Stop.MAX_LEVELS for result in done),
        sum(2 * result.get("rejected", 0) > result["evaluations"] for result in done),
    )


def _standing(job: Job, block: Block) -> tuple[int, int]:
    launch, status = job.claim.number, block.status()
    is_failed = status == FAILED
    if job.selection.replaces_done:
        is_failed[list(block.receipt().setbacks)] = True
    if is_failed.any():
        is_failed &= block.settled_by(launch, status)
    return len(job.selection.places(block, launch)), int(is_failed.sum())


def retrying(action: Callable[[], Value]) -> Value:
    for pause in _RETRY_PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno in _DISK_FULL:
                raise
            time.sleep(pause)
    return action()


def disk_trouble(url: str, error: OSError) -> str:
    if error.errno in _DISK_FULL:
        return f"The disk that holds {url} is full. Free some space; what is done is kept."
    return f"{url} cannot be read or written: {error.strerror or error}. Mend that, and try again."

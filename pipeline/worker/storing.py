"""Write results into a block, and report how the block then stands."""

import errno
import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from ...storage import FAILED, Block, Failure, Journals, Result, write_runs
from ...studies.solvers import Stop
from .job import Job

_RETRY_PAUSES = (0.05, 0.2, 1.0, 3.0, 10.0)  # seconds; a store may be away for about 14 in all
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

Value = TypeVar("Value")


class BlockReport(NamedTuple):
    """A block after a write. `left` and `failed` cover the whole launch, the rest this write."""

    left: int  # selected runs that are still to be computed
    failed: int
    done: int
    evaluations: int
    best_cost: float
    at_level_limit: int  # runs that stopped at max_levels
    mostly_rejected: int  # runs in which `reject_on` rejected more than half of the calls


def store_results(
    job: Job, block: Block, results: Mapping[int, Result], has_solver: bool
) -> BlockReport:
    """Write results, by place. Only one process at a time may do this for a block."""
    if results:
        location = block.store.location
        check_claim = functools.partial(job.claim.check, location)
        retrying(lambda: write_runs(block, results, job.claim.number, check_claim))
        runs = block.store.layout.runs_of(block.index)[list(results)].tolist()
        retrying(lambda: Journals(location).delete(map(tuple, runs)))
    left, failed = retrying(lambda: _left_and_failed(job, block))
    done = [result for result in results.values() if not isinstance(result, Failure)]
    if not has_solver:
        return BlockReport(left, failed, len(done), len(done), math.inf, 0, 0)
    return BlockReport(
        left=left,
        failed=failed,
        done=len(done),
        evaluations=sum(result["evaluations"] for result in done),
        best_cost=min((result["best_cost"] for result in done), default=math.inf),
        at_level_limit=sum(result["stop_reason"] == Stop.MAX_LEVELS for result in done),
        mostly_rejected=sum(2 * run.get("rejected", 0) > run["evaluations"] for run in done),
    )


def _left_and_failed(job: Job, block: Block) -> tuple[int, int]:
    """How many of a block's runs this launch has still to compute, and how many failed in it."""
    launch = job.claim.number
    status = block.status()
    is_failed = status == FAILED
    if job.selection.replaces_done:
        is_failed[list(block.receipt().failed_reruns)] = True
    if is_failed.any():
        is_failed &= block.settled_by(launch, status)
    return len(job.selection.places(block, launch)), int(is_failed.sum())


def retrying(action: Callable[[], Value]) -> Value:
    """Call `action`, and again after each OSError but that of a full or read-only disk."""
    for pause in _RETRY_PAUSES:
        try:
            return action()
        except OSError as error:
            if error.errno in (*_DISK_FULL, errno.EROFS):
                raise
            time.sleep(pause)
    return action()


def is_disk_full(error: OSError) -> bool:
    return error.errno in _DISK_FULL


def disk_trouble(url: str, error: OSError) -> str:
    """What to tell the user when the store cannot be read or written."""
    if is_disk_full(error):
        return f"The disk that holds {url} is full. Free some space; what is done is kept."
    return f"{url} cannot be read or written: {error.strerror or error}. Mend that, and try again."

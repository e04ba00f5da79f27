"""Before the runs: ask an external program for a few answers, to see whether it has been edited."""

import math

from ...storage import Record
from ...studies.execution import LoadedStudy, Probe, Probed, answers_differ, probes, problem_name
from ..cluster.executor import Executor
from ..worker.job import Job
from ..worker.task import work_on_request

_SLOW_SECONDS = 5  # of one call


def wanted_probes(loaded: LoadedStudy, details: Record, runs: int) -> list[Probe]:
    """A slow model gets no more probes than the launch has runs, unless the user suspects it."""
    is_slow = details["probe_seconds"] > _SLOW_SECONDS and not details["outdated"]
    return probes(loaded)[: runs if is_slow else None]


def probed(requests: list[Probe], details: Record, job: Job, executor: Executor) -> Record:
    """What the launch's record gains. A probe that fails says nothing."""
    replies = executor.map(f"{job.topic}-probe", work_on_request, [(job, one) for one in requests])
    found = {
        problem_name(request.problem): reply
        for request, reply in zip(requests, replies, strict=True)
        if isinstance(reply, Probed) and math.isfinite(reply.cost)
    }
    if not found:
        return {}
    answers = {name: reply.cost for name, reply in found.items()}
    kept = {} if answers_differ(details["answers"], answers) else details["answers"]
    return {
        "answers": kept | answers,
        "probe_seconds": max(reply.seconds for reply in found.values()),
    }

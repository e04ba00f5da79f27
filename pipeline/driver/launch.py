"""One launch: claim the store, give it its shape, and compute the selected runs."""

import contextlib
import functools
import time
from dataclasses import dataclass
from typing import Any

import cloudpickle

from ...storage import (
    Block,
    Claim,
    Failure,
    Index,
    Journals,
    Record,
    Store,
    claiming,
    find_damage,
    has_input,
    publish,
    write_input,
    write_runs,
)
from ...studies.jit import troubles
from ..cluster.connection import Cluster, connect
from ..errors import LaunchError
from ..formatting import count, say
from ..options import Options
from ..planning.preparation import Prepared
from ..planning.schema import is_quick
from ..results.live import write_progress
from ..results.model_changes import changed_models
from ..results.reruns import interrupted_since
from ..results.selection import PENDING_RUNS, Selection
from ..worker.job import Job, build, check_build, check_store
from ..worker.storing import disk_trouble
from .backlog import Backlog
from .dispatch import Dispatch
from .fits import missing_fits, store_fits
from .progress import Progress
from .provenance import changes, launch_details, models_hash
from .tally import Tally


@dataclass(frozen=True)
class Launched:
    computed: int = 0
    at_level_limit: int = 0
    mostly_rejected: int = 0
    seconds: float = 0.0
    failed: int = 0
    fits: int = 0


def launch(prepared: Prepared, selection: Selection, options: Options) -> Launched:
    try:
        return _launch(prepared, selection, options)
    except OSError as error:
        raise LaunchError(disk_trouble(prepared.location.url, error)) from error


def _launch(prepared: Prepared, selection: Selection, options: Options) -> Launched:
    started, location = time.monotonic(), prepared.location
    details = launch_details(prepared, selection)
    details["since"] = interrupted_since(prepared.latest, details)
    selection = selection._replace(since=details["since"])
    runs = _runs_to_compute(prepared, selection, options)
    for notice in (*prepared.notices, *changes(prepared.latest, details)):
        say(notice)
    if selection.since:
        say(f"Going on with the rerun of launch {selection.since}, which was interrupted.")
    if not runs and not options.verify and _is_unchanged(prepared, details):
        assert prepared.old is not None
        if not missing_fits(prepared.old, prepared.loaded):
            return Launched()
    code = _pickled(prepared.loaded.code)
    with contextlib.ExitStack() as stack:
        is_isolated = bool(code) or prepared.loaded.study.timeout is not None
        quick = is_quick(runs, prepared.survey, has_user_code=is_isolated)
        cluster = stack.enter_context(connect(options, runs, is_quick=quick)) if runs else None
        if cluster is not None:
            cluster.check_workers(check_build, build())
        claim = stack.enter_context(claiming(location, prepared.latest, details))
        job = Job(
            location.url,
            claim,
            selection,
            prepared.loaded.study.timeout,
            code,
            build(),
            models_hash(details),
        )
        if cluster is not None:
            cluster.check_workers(check_store, job)
        for array in prepared.arrays:
            write_input(location, array)
        store = publish(location, prepared.schema, prepared.layout, prepared.old)
        if options.verify:
            _fail_damaged_runs(store, claim)
        work = _work(store, selection)

        def workers(tasks: int) -> Cluster:
            return cluster or stack.enter_context(connect(options, tasks))

        tally = Tally(sum(work.values()), prepared.survey.likely_evaluations)
        if work:
            cluster, backlog = (
                workers(tally.total),
                Backlog(job, store, prepared.loaded, work, tally),
            )
            share = functools.partial(write_progress, location, claim.number)
            with Progress(tally, share, is_shown=options.progress) as progress:
                while troubles:
                    progress.notice(troubles.pop(), is_warning=True)
                Dispatch(cluster, job, prepared.loaded.study, backlog, tally, progress).complete()
        if selection == PENDING_RUNS:  # a kill may have come between a write and its tidying
            Journals(location).delete()
        seconds = time.monotonic() - started
        requests = missing_fits(store, prepared.loaded, resampled=bool(work))
        fits = store_fits(store, prepared.loaded, requests, job, workers)
    return Launched(
        tally.finished,
        tally.at_level_limit,
        tally.mostly_rejected,
        seconds,
        tally.failed,
        fits,
    )


def _runs_to_compute(prepared: Prepared, selection: Selection, options: Options) -> int:
    """As far as is known before the store is claimed."""
    if selection == PENDING_RUNS:
        pending = prepared.pending_runs()
        prepared.refuse_if_too_large(pending)
        return pending
    assert prepared.old is not None
    return 0 if options.verify else sum(_work(prepared.old, selection).values())


def _is_unchanged(prepared: Prepared, details: Record) -> bool:
    old = prepared.old
    return (
        old is not None
        and old.layout == prepared.layout
        and old.attrs["study"] == prepared.schema.attrs["study"]
        and old.has_sound_root()
        and bool(prepared.latest.get("ended"))
        and not details["since"]
        and not changed_models(prepared.latest, details)
        and all(has_input(old.location, array) for array in prepared.arrays)
    )


def _pickled(code: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(code)) if code else b""
    except Exception as error:  # pickling runs the object's own code
        raise LaunchError(
            f"The function cannot be sent to the workers: {error}. "
            'Put it in a file, and name it as "model.py:forward".'
        ) from None


def _work(store: Store, selection: Selection) -> dict[Index, int]:
    counts = (
        (index, len(selection.places(Block(store, index)))) for index in store.layout.blocks()
    )
    return {index: runs for index, runs in counts if runs}


def _fail_damaged_runs(store: Store, claim: Claim) -> None:
    """Mark them failed, under no launch, so that this rerun or any later one picks them up."""
    damaged = 0
    for index in store.layout.blocks():
        block = Block(store, index)
        failures = {
            place: Failure("Damaged", f"{damage.key} was {damage.fault}")
            for damage in find_damage(block)
            for place in damage.places.tolist()
        }
        if failures:
            write_runs(block, failures, 0, functools.partial(claim.check, store.location))
            damaged += len(failures)
    say(f"Found {count(damaged, 'damaged run')}.")

"""One launch: claim the store, give it its shape, and compute the selected runs."""

import contextlib
import functools
import time
from dataclasses import dataclass, field
from typing import Any

import cloudpickle

from ..storage import Store
from ..storage.block import Block
from ..storage.inputs import has_input, write_input
from ..storage.launches import Claim, claiming
from ..storage.layout import PENDING, Index
from ..storage.publish import publish
from ..storage.receipts import Failure
from ..storage.verify import find_damage
from ..storage.writing import write_runs
from .cluster import Cluster, ClusterOptions, connect
from .dispatch import Dispatch
from .errors import LaunchError
from .job import Job, build, check_build, check_store
from .preparation import Prepared
from .progress import Progress
from .provenance import changes, launch_details
from .selection import Selection
from .task import disk_trouble
from .wording import count, say


@dataclass(frozen=True)
class Request:
    verb: str
    selection: Selection
    cluster: ClusterOptions = field(default_factory=ClusterOptions)
    verify: bool = False
    progress: bool = True


@dataclass(frozen=True)
class Launched:
    computed: int = 0
    at_level_limit: int = 0
    seconds: float = 0.0


def launch(prepared: Prepared, request: Request) -> Launched:
    try:
        return _launch(prepared, request)
    except OSError as error:
        raise LaunchError(disk_trouble(prepared.location.url, error)) from error


def _launch(prepared: Prepared, request: Request) -> Launched:
    started, location = time.monotonic(), prepared.location
    blocks = _blocks_with_work(prepared, request)
    details = launch_details(prepared, request.verb)
    for change in changes(prepared.latest, details):
        say(change)
    if not blocks and not request.verify and _is_unchanged(prepared):
        return Launched()
    code = _pickled(prepared.loaded.code)
    with contextlib.ExitStack() as stack:
        cluster = stack.enter_context(connect(request.cluster, blocks)) if blocks else None
        if cluster is not None:
            cluster.check_workers(check_build, build())
        claim = stack.enter_context(claiming(location, prepared.latest, details))
        job = Job(
            location.url, claim, request.selection, prepared.loaded.study.timeout, code, build()
        )
        if cluster is not None:
            cluster.check_workers(check_store, job)
        for array in prepared.arrays:
            write_input(location, array)
        store = publish(location, prepared.schema, prepared.layout, prepared.old)
        if request.verify:
            _fail_damaged_runs(store, claim)
        work = _work(store, request.selection)
        if not work:
            return Launched()
        cluster = cluster or stack.enter_context(connect(request.cluster, len(work)))
        dispatch = _compute(cluster, job, work, request.progress)
    return Launched(dispatch.finished, dispatch.at_level_limit, time.monotonic() - started)


def _blocks_with_work(prepared: Prepared, request: Request) -> int:
    """At most how many blocks have work, as far as is known before the store is claimed."""
    if request.selection.status == PENDING:
        pending = prepared.pending_runs()
        prepared.refuse_if_too_large(pending)
        return min(pending, sum(1 for _ in prepared.layout.blocks()))
    assert prepared.old is not None
    return 0 if request.verify else len(_work(prepared.old, request.selection))


def _is_unchanged(prepared: Prepared) -> bool:
    old = prepared.old
    return (
        old is not None
        and old.layout == prepared.layout
        and old.has_sound_root()
        and bool(prepared.latest.get("ended"))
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


def _compute(cluster: Cluster, job: Job, work: dict[Index, int], is_shown: bool) -> Dispatch:
    with Progress(sum(work.values()), is_shown=is_shown) as progress:
        dispatch = Dispatch(cluster, job, work, progress)
        dispatch.complete()
    return dispatch

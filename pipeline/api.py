"""`run`, `rerun` and `dry_run`, for Python and the command line alike."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..storage import Store, StorePath, open_results
from ..studies import Study, StudyError
from .driver.launch import launch
from .formatting import say
from .options import Options
from .planning.lookup import StudyLike
from .planning.preparation import Prepared, prepare, prepare_stored
from .presentation import messages
from .results.selection import FAILED_RUNS, PENDING_RUNS, Selection, Where, select
from .results.status import Status, status

if TYPE_CHECKING:
    import xarray


def run(
    study: StudyLike,
    store: StorePath,
    client: Any = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    scheduler_file: str | os.PathLike[str] | None = None,
    take_over: bool = False,
    progress: bool = True,
) -> "xarray.Dataset":
    """Create, resume or extend a store, compute its pending runs, and open it.

    `study` is a Study, a study file or a catalog name. The work goes to `client` (any
    distributed.Client), to a scheduler, or by default to local workers, one for each core.
    A failed run raises nothing: look at the dataset's `status`, or call `status(store)`.
    """
    options = Options(
        client=client,
        workers=workers,
        scheduler=scheduler,
        scheduler_file=scheduler_file,
        take_over=take_over,
        progress=progress,
    )
    run_pending(study, store, options)
    return open_results(store)


def rerun(
    store: StorePath,
    where: Where | None = None,
    client: Any = None,
    *,
    verify: bool = False,
    study: Study | None = None,
    timeout: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    scheduler_file: str | os.PathLike[str] | None = None,
    take_over: bool = False,
    progress: bool = True,
) -> "xarray.Dataset":
    """Recompute the failed runs, or exactly those that `where` selects, and open the store.

    `where` maps factors and `replicate` to a value or a list of values. `verify` adds the runs in
    damaged files. `study` is needed only if its function was given as an object.
    """
    options = Options(
        client=client,
        workers=workers,
        scheduler=scheduler,
        scheduler_file=scheduler_file,
        timeout=timeout,
        take_over=take_over,
        verify=verify,
        progress=progress,
    )
    run_again(store, where, options, study)
    return open_results(store)


@dataclass(frozen=True)
class Forecast:
    """What a launch would do."""

    cells: int
    runs: int
    pending: int
    blocks: int
    likely_bytes: float
    most_bytes: float
    free_bytes: float


def dry_run(study: StudyLike, store: StorePath) -> Forecast:
    """Check a study as `run` would, and write nothing."""
    prepared = prepare(study, store, Options(take_over=True))
    pending = prepared.pending_runs()
    return Forecast(
        cells=prepared.loaded.study.cells,
        runs=prepared.layout.runs,
        pending=pending,
        blocks=sum(1 for _ in prepared.layout.blocks()),
        likely_bytes=prepared.likely_bytes(pending),
        most_bytes=pending * prepared.survey.run_bytes(),
        free_bytes=prepared.location.free_bytes(),
    )


def run_pending(study: StudyLike, store: StorePath, options: Options) -> Status:
    return _launch(prepare(study, store, options), PENDING_RUNS, store, options)


def run_again(
    store: StorePath, where: Where | None, options: Options, study: Study | None = None
) -> Status:
    if where and options.verify:
        raise StudyError("A rerun either verifies or takes a selection. Run one, then the other.")
    prepared = prepare_stored(Store.open(store), study, options)
    selection = select(prepared.loaded.study, where) if where else FAILED_RUNS
    return _launch(prepared, selection, store, options)


def _launch(prepared: Prepared, selection: Selection, store: StorePath, options: Options) -> Status:
    launched = launch(prepared, selection, options)
    found = status(store)
    if options.progress or found.failed:
        say("\n".join(messages.closing(store, launched, found)))
    return found

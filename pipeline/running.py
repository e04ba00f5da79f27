"""`run` and `rerun` up to their closing message, shared by Python and the command line."""

import os
from dataclasses import dataclass
from pathlib import Path

from ..storage import Store
from ..storage.location import StorePath, locate
from ..studies import Study, StudyError, catalog
from ..studies.errors import suggestion
from . import messages
from .cluster import ClusterOptions
from .inspection import Status, status
from .launch import Request, launch
from .preparation import Prepared, prepare, prepare_stored
from .selection import FAILED_RUNS, PENDING_RUNS, Where, select
from .wording import say

StudyLike = Study | str | os.PathLike[str]


@dataclass(frozen=True)
class Options:
    cluster: ClusterOptions
    timeout: float | None = None
    take_over: bool = False
    progress: bool = True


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


def find_study(study: StudyLike) -> Study:
    """A Study as it is, or the one in a file or in the catalog."""
    if isinstance(study, Study):
        return study
    if not isinstance(study, str | os.PathLike):
        raise StudyError(
            "A study is a Study, a file or a catalog name. For a dict, use Study(**it)."
        )
    path = Path(study)
    if os.fspath(study) in catalog.names() and not path.is_file():
        return Study.from_catalog(os.fspath(study))
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        hint = suggestion(path.name, catalog.names())
        raise StudyError(f"{study} is neither a file nor a catalog study. {hint}")
    return Study.from_file(path)


def is_store(study: StudyLike) -> bool:
    if isinstance(study, str | os.PathLike):
        return "://" in os.fspath(study) or Path(study, "provenance").is_dir()
    return False


def _prepare(study: StudyLike, store: StorePath, take_over: bool) -> Prepared:
    if not isinstance(study, Study) and is_store(study):
        if locate(study).url != locate(store).url:
            raise StudyError(f"{study} is a store, and can only be resumed in place. Leave out -o.")
        return prepare_stored(Store.open(study), None, take_over=take_over)
    return prepare(find_study(study), locate(store), take_over=take_over)


def dry_run(study: StudyLike, store: StorePath) -> Forecast:
    """Check a study as `run` would, and write nothing."""
    prepared = _prepare(study, store, take_over=True)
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
    prepared = _prepare(study, store, options.take_over)
    request = Request("run", PENDING_RUNS, options.cluster, progress=options.progress)
    return _launch(prepared, request, store, options)


def run_again(
    store: StorePath, where: Where | None, options: Options, *, verify: bool, study: Study | None
) -> Status:
    if where and verify:
        raise StudyError("A rerun either verifies or takes a selection. Run one, then the other.")
    prepared = prepare_stored(Store.open(store), study, take_over=options.take_over)
    selection = select(prepared.loaded.study, where) if where else FAILED_RUNS
    request = Request("rerun", selection, options.cluster, verify, options.progress)
    return _launch(prepared, request, store, options)


def _launch(prepared: Prepared, request: Request, store: StorePath, options: Options) -> Status:
    if options.timeout is not None:
        prepared.loaded.study = prepared.loaded.study.replace(timeout=options.timeout)
    launched = launch(prepared, request)
    found = status(store)
    if options.progress or found.failed:
        say("\n".join(messages.closing(store, launched, found)))
    return found

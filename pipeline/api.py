"""`run` and `rerun` from Python, and which launch made each run."""

import os
from typing import Any

import numpy as np
import xarray as xr

from ..storage import Store, open_results
from ..storage.block import Block
from ..storage.launches import launch_records
from ..storage.location import StorePath
from ..studies import Study
from .cluster import ClusterOptions
from .running import Options, StudyLike, run_again, run_pending
from .selection import Where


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
) -> xr.Dataset:
    """Create, resume or extend a store, compute its pending runs, and open it.

    `study` is a Study, a study file or a catalog name. The work goes to `client` (any
    distributed.Client), to a scheduler, or by default to local workers, one for each core.
    A failed run raises nothing: look at the dataset's `status`, or call `status(store)`.
    """
    cluster = ClusterOptions(client, workers, scheduler, scheduler_file)
    run_pending(study, store, Options(cluster, take_over=take_over, progress=progress))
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
) -> xr.Dataset:
    """Recompute the failed runs, or exactly those that `where` selects, and open the store.

    `where` maps factors and `replicate` to a value or a list of values. `verify` adds the runs in
    damaged files. `study` is needed only if its function was given as an object.
    """
    cluster = ClusterOptions(client, workers, scheduler, scheduler_file)
    options = Options(cluster, timeout, take_over, progress)
    run_again(store, where, options, verify=verify, study=study)
    return open_results(store)


def launches(store: StorePath) -> tuple[xr.DataArray, list[dict[str, Any]]]:
    """The number of the launch that made each run (0 for none), and each launch's record."""
    opened = Store.open(store)
    layout = opened.layout
    numbers = np.zeros(layout.shape, np.int32)
    for index in layout.blocks():
        is_run = layout.is_run(index)
        made_by = np.array(Block(opened, index).receipt().launches)
        numbers[tuple(layout.runs_of(index)[is_run].T)] = made_by[is_run]
    coords = open_results(store).status.coords
    return xr.DataArray(numbers, coords, layout.dims, "launch"), launch_records(opened.location)

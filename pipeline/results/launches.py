"""Which launch made each run."""

from typing import Any

import numpy as np
import xarray as xr

from ...storage import Block, Store, StorePath, launch_records, open_results


def launches(store: StorePath) -> tuple[xr.DataArray, list[dict[str, Any]]]:
    """Find which launch made each run.

    Parameters
    ----------
    store : str or path
        The store: a folder or an s3:// URL.

    Returns
    -------
    tuple of xarray.DataArray and list of dict
        A launch number for each run, 0 for none; and each launch's time, versions and model source.

    Raises
    ------
    StoreError
        If there is no such store, or it cannot be used.

    Examples
    --------
    >>> made_by, records = launches("steps.zarr")
    >>> records[0]["command"]
    'run'
    """
    opened = Store.open(store)
    layout = opened.layout
    numbers = np.zeros(layout.shape, np.int32)
    for index in layout.blocks():
        is_run = layout.is_run(index)
        made_by = np.array(Block(opened, index).receipt().launches)
        numbers[tuple(layout.runs_of(index)[is_run].T)] = made_by[is_run]
    coords = open_results(store).status.coords
    return xr.DataArray(numbers, coords, layout.dims, "launch"), launch_records(opened.location)

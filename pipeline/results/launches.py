"""Which launch made each run."""

from typing import Any

import numpy as np
import xarray as xr

from ...storage import Block, Store, StorePath, launch_records, open_results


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

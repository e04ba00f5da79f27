"""Fill the holes that failed and pending runs leave in a factorial design."""

from typing import NamedTuple

import numpy as np
import xarray as xr

_SWEEPS = 30


class Balanced(NamedTuple):
    """Values with no holes, and how much to discount them for the runs that were filled in."""

    values: xr.DataArray  # the replicate is last
    inflation: float  # of a variance estimated from the spread between replicates
    freedom: float  # the degrees of freedom of that spread


def balance(values: xr.DataArray) -> Balanced:
    """Drop what has no finished run at all, and estimate the other missing runs (Yates 1933).

    A run missing from a cell gets the cell's mean plus its replicate's offset. A cell with no
    runs gets, in each replicate, what the main effects predict.
    """
    for dim in values.dims:
        values = values.dropna(dim, how="all")
    data, replicates = values.values.copy(), values.sizes["replicate"]
    is_known = np.isfinite(data)
    if is_known.all():
        return Balanced(values, 1.0, replicates - 1)

    cell_axes = tuple(range(data.ndim - 1))
    offsets = np.zeros(replicates)
    for _ in range(_SWEEPS):
        cell_means = np.nanmean(data - offsets, axis=-1, keepdims=True)
        offsets = np.nanmean(data - cell_means, axis=cell_axes)
    data = np.where(is_known, data, cell_means + offsets)

    is_empty = np.isnan(data)
    data = np.where(is_empty, np.nanmean(data, axis=cell_axes), data)
    for _ in range(_SWEEPS if is_empty.any() else 0):
        overall = data.mean(axis=cell_axes)
        margins = [data.mean(axis=_others(cell_axes, axis), keepdims=True) for axis in cell_axes]
        data = np.where(is_empty, overall + sum(margin - overall for margin in margins), data)

    counts = is_known.sum(axis=-1)
    counts = counts[counts > 0]
    freedom = float(counts.mean()) - 1
    inflation = replicates * np.mean(1 / counts) * (replicates - 1) / freedom if freedom else np.nan
    return Balanced(values.copy(data=data), float(inflation), freedom)


def _others(axes: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return tuple(other for other in axes if other != axis)

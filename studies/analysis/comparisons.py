"""Compare cells replicate by replicate, as their shared random numbers call for."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..errors import StudyError
from .balancing import cell_means
from .runs import (
    CONFIDENCE,
    ROUNDING,
    cell_table,
    check_factors,
    empty_slices_allowed,
    factor_names,
    noting_left_out,
    per_run,
    response,
    t_margin,
)


def _paired(differences: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each row: the pairs, the mean, its interval's half width, and the t test's p."""
    pairs = np.isfinite(differences).sum(axis=-1)
    mean = np.nanmean(differences, axis=-1)
    error = np.nanstd(differences, axis=-1, ddof=1) / np.sqrt(pairs)
    p = 2 * special.stdtr(pairs - 1, -np.abs(mean) / error)
    return pairs, mean, t_margin(error, pairs), np.where((mean == 0) & (pairs > 1), 1.0, p)


@empty_slices_allowed()
def paired_comparison(
    results: xr.Dataset, first: Mapping[str, Any], second: Mapping[str, Any], variable: str = "cost"
) -> pd.DataFrame:
    """`first` against `second`, each some factors' values, averaged over the other factors.

    `effect` is a ratio on the log scale and a difference otherwise, with a 95% interval.

    Parameters
    ----------
    results : xarray.Dataset
        A study's dataset, or a selection from it.
    first : mapping
        Values of some factors.
    second : mapping
        The values to compare them with.
    variable : str
        The variable to analyse.

    Returns
    -------
    pandas.DataFrame
        One row: `pairs`, `effect`, `low`, `high` and `p`.

    Raises
    ------
    StudyError
        If a factor or the variable is unknown.

    Examples
    --------
    >>> results = xr.open_zarr("steps.zarr")
    >>> table = paired_comparison(results, {"schedule": "quench"}, {"schedule": "fixed"})
    >>> bool(table["low"].item() > 1)
    True
    """
    check_factors(results, [*first, *second])
    measured = response(results, variable)

    def by_replicate(values: xr.DataArray) -> np.ndarray:
        try:
            one, other = (values.sel(side, drop=True) for side in (first, second))
        except KeyError:
            raise StudyError(
                f"No cell has the values {dict(first)} or {dict(second)}. Check them."
            ) from None
        differences = (one - other).transpose(..., "replicate").values
        return np.nanmean(differences.reshape(-1, differences.shape[-1]), axis=0, keepdims=True)

    pairs, mean, margin, _ = _paired(by_replicate(measured.values))
    p = _paired(by_replicate(measured.scores))[-1]
    effect, low, high = map(measured.plain, (mean, mean - margin, mean + margin))
    table = pd.DataFrame({"pairs": pairs, "effect": effect, "low": low, "high": high, "p": p})
    table.attrs["scale"] = "log10" if measured.is_log else "plain"
    return noting_left_out(table, results)


@empty_slices_allowed()
def best_cells(results: xr.Dataset, variable: str = "cost") -> pd.DataFrame:
    """Every cell with a finished run, best first; `tied` marks those not shown to be worse.

    The best cell was picked by looking, so the correction (Bonferroni's) is for every pair of
    distinct cells. `copy` marks a cell whose runs all equal those of a cell above it.
    `typical` allows for the replicates that a cell lacks being easy or hard.

    Parameters
    ----------
    results : xarray.Dataset
        A study's dataset, or a selection from it.
    variable : str
        The variable to analyse.

    Returns
    -------
    pandas.DataFrame
        One row a cell: `runs`, `typical`, `evaluations`, `copy`, `tied`, `p_adjusted`, and the
        `effect` against the best with its interval, `low` to `high`.

    Raises
    ------
    StudyError
        If the variable is unknown, or no finished run has it.

    Examples
    --------
    >>> results = xr.open_zarr("steps.zarr")
    >>> bool(best_cells(results)["tied"].iloc[0])
    True
    """
    measured = response(results, variable)
    table = cell_table(measured.values, factor_names(results))
    runs = measured.values.values.reshape(len(table), -1)
    counts = np.isfinite(runs).sum(axis=1)
    typical = runs.mean(axis=1) if np.isfinite(runs).all() else cell_means(runs)[0]
    order = _with_unbeaten_first(
        np.argsort(typical, kind="stable")[: np.count_nonzero(counts)], runs
    )
    scores = measured.scores.values.reshape(len(table), -1)[order]
    table, runs = table.iloc[order].copy(), runs[order]
    table["runs"], table["typical"] = counts[order], measured.plain(typical[order])
    if measured.zero:
        table.loc[np.nanmax(runs, axis=1) <= np.log10(measured.zero), "typical"] = 0.0
    work = per_run(results, "evaluations").values.reshape(len(counts), -1)[order]
    table["evaluations"] = np.nanmean(work, axis=1)
    table["copy"] = (
        pd.Series([row.tobytes() for row in np.nan_to_num(runs, nan=np.inf)])
        .duplicated()
        .to_numpy()
    )

    _, mean, margin, _ = _paired(runs - runs[0])
    _, excess, _, p = _paired(scores - scores[0])
    distinct = int((~table["copy"]).sum())
    table["effect"], table["low"], table["high"] = map(
        measured.plain, (mean, mean - margin, mean + margin)
    )
    table["p_adjusted"] = np.minimum(p * max(distinct * (distinct - 1) // 2, 1), 1)
    table["tied"] = ~((table["p_adjusted"] < 1 - CONFIDENCE) & (excess > 0))
    table.attrs["scale"] = "log10" if measured.is_log else "plain"
    return noting_left_out(table, results)


def _with_unbeaten_first(order: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """A cell is not the best if another has all its replicates, and does better on them."""
    counts = np.isfinite(runs).sum(axis=1)
    for _ in range(0 if counts.min() == runs.shape[1] else min(len(order), 20)):
        excess = np.nanmean(runs[order] - runs[order[0]], axis=1)
        shared = np.isfinite(runs[order] - runs[order[0]]).sum(axis=1)
        beats = (excess < -ROUNDING * np.nanmax(np.abs(runs[order[0]]))) & (
            shared == counts[order[0]]
        )
        if not beats.any():
            break
        order = np.r_[order[beats.argmax()], np.delete(order, beats.argmax())]
    return order


def trade_off_front(results: xr.Dataset, variable: str = "cost") -> pd.DataFrame:
    """The cells that no other beats in both typical cost and mean evaluations, cheapest first.

    Parameters
    ----------
    results : xarray.Dataset
        A study's dataset, or a selection from it.
    variable : str
        The variable to analyse.

    Returns
    -------
    pandas.DataFrame
        One row a cell: `runs`, `typical` and `evaluations`.

    Raises
    ------
    StudyError
        If the variable is unknown, or no finished run has it.

    Examples
    --------
    >>> results = xr.open_zarr("steps.zarr")
    >>> trade_off_front(results).index[0][1]
    'quench'
    """
    cells = best_cells(results, variable).sort_values("typical", kind="stable")
    cheapest_so_far = cells["evaluations"].cummin().shift(fill_value=np.inf)
    front = cells[cells["evaluations"] < cheapest_so_far].iloc[::-1]
    return front[~front["typical"].duplicated()][["runs", "typical", "evaluations"]]

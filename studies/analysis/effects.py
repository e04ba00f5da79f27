"""Main effects and two-way interactions: a repeated-measures analysis of variance.

Each replicate is a whole copy of the design, and so gives its own estimate of every effect. An
effect is judged against the disagreement of those estimates. Copies of a cell change neither.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from .balancing import Balanced, balance
from .runs import check_factors, empty_slices_allowed, noting_left_out, response, t_margin

_COLUMNS = ["term", "factors", "share", "share_low", "share_high", "F", "df", "p", "p_adjusted"]
_ROUNDING = 1e-22  # as a share of the variance


@empty_slices_allowed()
def effects(results: xr.Dataset, variable: str = "cost") -> pd.DataFrame:
    """Each factor and pair of factors, largest share of the variance first.

    `p` has Huynh and Feldt's correction; `p_adjusted` also has Holm's, for the number of terms.
    `attrs["scale"]` is "log10", or "plain" where the variable can be zero or negative.

    Parameters
    ----------
    results : xarray.Dataset
        A study's dataset, or a selection from it.
    variable : str
        The variable to analyse.

    Returns
    -------
    pandas.DataFrame
        One row a term: its `factors`, its `share` with `share_low` and `share_high`, `F`, `df`, `p`
        and `p_adjusted`.

    Raises
    ------
    StudyError
        If the variable is unknown, or no finished run has it.

    Examples
    --------
    >>> results = xr.open_zarr("steps.zarr")
    >>> effects(results).index[0]
    'schedule'
    """
    measured = response(results, variable)
    balanced = balance(measured.values)
    values = balanced.values
    factors = [str(dim) for dim in values.dims[:-1] if values.sizes[dim] > 1]
    deviations = values.values - values.values.mean()
    spread = (deviations**2).reshape(-1, values.sizes["replicate"]).mean(axis=0)
    terms = [*itertools.combinations(factors, 1), *itertools.combinations(factors, 2)]
    rows = [(" x ".join(term), term, *_judge(balanced, term, spread)) for term in terms]
    table = pd.DataFrame(rows, columns=_COLUMNS[:-1])
    table["p_adjusted"] = _holm(table["p"].to_numpy(float))
    table = table.sort_values("share", ascending=False, kind="stable").set_index("term")
    table.attrs["scale"] = "log10" if measured.is_log else "plain"
    return noting_left_out(table, results)


def _contrasts(values: xr.DataArray, term: Sequence[str]) -> np.ndarray:
    """Each replicate's estimate of a term's effect: its margin, centred along each factor."""
    margin = values.mean([dim for dim in values.dims[:-1] if dim not in term], skipna=False)
    for name in term:
        margin = margin - margin.mean(name)
    return margin.transpose(*term, "replicate").values


def _judge(balanced: Balanced, term: Sequence[str], spread: np.ndarray) -> tuple[float, ...]:
    contrasts = _contrasts(balanced.values, term)
    freedom = int(np.prod(np.subtract(contrasts.shape[:-1], 1)))
    estimates = contrasts.reshape(-1, len(spread))
    effect = estimates.mean(axis=1, keepdims=True)
    errors, replicates = estimates - effect, len(spread)
    signal, noise, total = np.mean(effect**2), np.mean(errors**2), spread.mean()
    if not signal > _ROUNDING * total or not total:
        return 0.0, 0.0, 0.0, 0.0, freedom, 1.0 if balanced.freedom else np.nan
    share = signal / total
    if not balanced.freedom:
        return share, np.nan, np.nan, np.nan, freedom, np.nan

    # The delta method: how far each replicate pulls the share.
    pulls = (2 * (effect * errors).mean(axis=0) - share * (spread - total)) / total
    error = pulls.std(ddof=1) * np.sqrt(balanced.inflation / replicates)
    margin = t_margin(error, balanced.freedom + 1)
    ratio = signal / noise * (replicates - 1) / balanced.inflation
    corrected = freedom * _sphericity(errors, freedom)
    p = special.fdtrc(corrected, corrected * balanced.freedom, ratio) if noise else 0.0
    return share, max(share - margin, 0), min(share + margin, 1), ratio, freedom, p


def _sphericity(errors: np.ndarray, freedom: int) -> float:
    """Huynh and Feldt's epsilon: the share of a term's degrees of freedom that are independent."""
    replicates = errors.shape[1]
    products = errors @ errors.T if len(errors) < replicates else errors.T @ errors
    rank = np.trace(products) ** 2 / np.sum(products**2)
    if not rank < replicates - 1 - 1e-9:
        return 1 / freedom if replicates == 2 else 1.0
    return float(np.clip((replicates * rank - 2) / (replicates - 1 - rank), 1, freedom)) / freedom


def _holm(p: np.ndarray) -> np.ndarray:
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


@empty_slices_allowed()
def main_effects(results: xr.Dataset, variable: str = "cost") -> pd.DataFrame:
    """One row for each value of each factor: its effect, with a 95% interval.

    On the log scale an effect is a ratio to the overall geometric mean; otherwise a difference.

    Parameters
    ----------
    results : xarray.Dataset
        A study's dataset, or a selection from it.
    variable : str
        The variable to analyse.

    Returns
    -------
    pandas.DataFrame
        `factor`, `value`, `typical`, `effect`, `low` and `high`.

    Raises
    ------
    StudyError
        If the variable is unknown, or no finished run has it.

    Examples
    --------
    >>> results = xr.open_zarr("steps.zarr")
    >>> main_effects(results)["value"].tolist()
    [0.05, 0.1, 'fixed', 'equilibrium', 'quench']
    """
    measured = response(results, variable)
    balanced = balance(measured.values)
    values, rows = balanced.values, []
    for name in (str(dim) for dim in values.dims[:-1] if values.sizes[dim] > 1):
        contrasts = _contrasts(values, [name])
        error = contrasts.std(axis=1, ddof=1) * np.sqrt(balanced.inflation / contrasts.shape[1])
        effect, margin = contrasts.mean(axis=1), t_margin(error, balanced.freedom + 1)
        columns = (effect + float(values.mean()), effect, effect - margin, effect + margin)
        labels = values[name].values.tolist()
        rows += [(name, *row) for row in zip(labels, *map(measured.plain, columns), strict=True)]
    table = pd.DataFrame(
        rows, columns=["factor", "value", "typical", "effect", "low", "high"], dtype=object
    )
    table = table.astype(dict.fromkeys(table.columns[2:], float))
    table.attrs["scale"] = "log10" if measured.is_log else "plain"
    return noting_left_out(table, results)


@empty_slices_allowed()
def interaction(
    results: xr.Dataset, first: str, second: str, variable: str = "cost"
) -> xr.DataArray:
    """The typical value (on the log scale, the geometric mean) for each pair of factor values.

    Parameters
    ----------
    results : xarray.Dataset
        A study's dataset, or a selection from it.
    first : str
        A factor.
    second : str
        Another factor.
    variable : str
        The variable to analyse.

    Returns
    -------
    xarray.DataArray
        The typical value, along the two factors.

    Raises
    ------
    StudyError
        If a factor or the variable is unknown.

    Examples
    --------
    >>> results = xr.open_zarr("steps.zarr")
    >>> interaction(results, "step_size", "schedule").shape
    (2, 3)
    """
    check_factors(results, [first, second])
    measured = response(results, variable)
    others = [dim for dim in measured.values.dims if dim not in (first, second)]
    filled = balance(measured.values).values.mean(others).transpose(first, second)
    typical: xr.DataArray = measured.plain(filled.where(measured.values.count(others) > 0))
    return noting_left_out(typical.rename(variable), results)

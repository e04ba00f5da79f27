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

from .balancing import Balanced, balance, cell_means, complete_part, error_freedom
from .runs import check_factors, empty_slices_allowed, noting_left_out, response, t_margin

_COLUMNS = ["term", "factors", "share", "share_low", "share_high", "F", "df", "p", "p_adjusted"]
_ROUNDING = 1e-22  # as a share of the variance


@empty_slices_allowed()
def effects(results: xr.Dataset, variable: str = "cost") -> pd.DataFrame:
    """Each factor and pair of factors, largest share of the variance first.

    `p` has Huynh and Feldt's correction; `p_adjusted` also has Holm's, for the number of terms.
    They are NaN where too few runs are left to tell. `attrs["scale"]` is "log10", or "plain" where
    the variable can be negative; shares and tests are then of its ranks.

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
    balanced = balance(measured.scores)
    factors = [str(dim) for dim, size in balanced.means.sizes.items() if size > 1]
    terms = [*itertools.combinations(factors, 1), *itertools.combinations(factors, 2)]
    rows = [(" x ".join(term), term, *_judge(balanced, term)) for term in terms]
    table = pd.DataFrame(rows, columns=_COLUMNS[:-1])
    if not measured.is_log and len(factors) > 1:
        # Ranking bends a sum of two effects into an interaction, so the plain values must show it
        # too.
        plain, pairs = balance(measured.values), slice(len(factors), None)
        table.loc[pairs, "p"] = np.maximum(
            table["p"][pairs], [_judge(plain, term)[-1] for term in terms[pairs]]
        )
    table["p_adjusted"] = _holm(table["p"].to_numpy(float))
    table = table.sort_values("share", ascending=False, kind="stable").set_index("term")
    table.attrs["scale"] = "log10" if measured.is_log else "plain"
    return noting_left_out(table, results)


def _contrasts(part: xr.DataArray) -> np.ndarray:
    """Each replicate's estimate of a term's effect: its margin, centred along each factor."""
    margin = part.values.mean(axis=-2)
    for axis in range(margin.ndim - 1):
        margin = margin - margin.mean(axis=axis, keepdims=True)
    return margin


def _untested(balanced: Balanced, term: Sequence[str]) -> xr.DataArray | None:
    return complete_part(balanced.means.expand_dims("replicate", -1), term)


def _judge(balanced: Balanced, term: Sequence[str]) -> tuple[float, ...]:
    tested, total = complete_part(balanced.values, term), balanced.squares.mean()
    part = _untested(balanced, term) if tested is None else tested
    if part is None:
        return (np.nan,) * 6
    contrasts = _contrasts(part)
    freedom, replicates = int(np.prod(np.subtract(contrasts.shape[:-1], 1))), contrasts.shape[-1]
    estimates = contrasts.reshape(-1, replicates)
    effect = estimates.mean(axis=1, keepdims=True)
    errors = estimates - effect
    signal, noise = np.mean(effect**2), np.mean(errors**2)
    if not signal > _ROUNDING * total or not total:
        return 0.0, 0.0, 0.0, 0.0, freedom, np.nan if tested is None else 1.0
    share = min(signal / total, 1.0)
    if tested is None:
        return share, np.nan, np.nan, np.nan, freedom, np.nan

    # The delta method: how far each replicate pulls the share.
    pulls = (2 * (effect * errors).mean(axis=0) - share * (balanced.squares - total)) / total
    spare = error_freedom(balanced, term, tested)
    margin = t_margin(pulls.std(ddof=1) / np.sqrt(replicates), spare + 1)
    ratio = signal / noise * (replicates - 1)
    corrected = freedom * _sphericity(errors, freedom, is_cautious=balanced.leverage is not None)
    p = special.fdtrc(corrected, corrected * spare, ratio) if noise else 0.0
    return share, max(share - margin, 0), min(share + margin, 1), ratio, freedom, p


def _sphericity(errors: np.ndarray, freedom: int, *, is_cautious: bool) -> float:
    """The share of a term's degrees of freedom that are independent.

    It is Huynh and Feldt's estimate, or Greenhouse and Geisser's lower one where theirs is too
    bold: with holes, or with few replicates.
    """
    replicates = errors.shape[1]
    products = errors @ errors.T if len(errors) < replicates else errors.T @ errors
    rank = np.trace(products) ** 2 / np.sum(products**2)
    if is_cautious or replicates < 8:
        return float(rank) / freedom
    if not rank < replicates - 1 - 1e-9:
        return 1.0
    return float(np.clip((replicates * rank - 2) / (replicates - 1 - rank), 1, freedom)) / freedom


def _holm(p: np.ndarray) -> np.ndarray:
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * (np.isfinite(p).sum() - np.arange(len(p))))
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
    rows = []
    for name in (str(dim) for dim, size in balanced.means.sizes.items() if size > 1):
        tested = complete_part(balanced.values, [name])
        part = _untested(balanced, [name]) if tested is None else tested
        if part is None:
            continue
        contrasts = _contrasts(part)
        effect, margin = contrasts.mean(axis=1), np.nan
        if tested is not None:
            error = contrasts.std(axis=1, ddof=1) / np.sqrt(contrasts.shape[1])
            margin = t_margin(error, error_freedom(balanced, [name], tested) + 1)
        columns = (effect + float(part.mean()), effect, effect - margin, effect + margin)
        found = dict(
            zip(part[name].values.tolist(), measured.plain(np.transpose(columns)), strict=True)
        )
        labels = balanced.means[name].values.tolist()
        rows += [(name, label, *found.get(label, [np.nan] * 4)) for label in labels]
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
    means = balance(measured.values).means
    others = [dim for dim in means.dims if dim not in (first, second)]
    # Each slice has an offset, as a replicate has, so that an empty cell tilts nothing.
    table = means.transpose(first, second, *others)
    pairs = cell_means(table.values.reshape(table.shape[0] * table.shape[1], -1))[0]
    grid = table.isel(dict.fromkeys(others, 0), drop=True)
    typical: xr.DataArray = measured.plain(grid.copy(data=pairs.reshape(grid.shape)))
    return noting_left_out(typical.rename(variable), results)

"""Tell the factors that change the problem from those that are settings of the solver."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..design import Study
from .runs import DONE, empty_slices_allowed, factor_names, per_run, response


@functools.lru_cache(maxsize=4)
def _parsed(text: str) -> Study:
    return Study.from_json(text)


def study_in(results: xr.Dataset) -> Study | None:
    return _parsed(results.attrs["study"]) if "study" in results.attrs else None


def problem_factors(results: xr.Dataset) -> list[str]:
    """Those that are still dimensions of this dataset."""
    study = study_in(results)
    return [name for name in factor_names(results) if study and name in study.problem_factors]


def varied_problem_factors(results: xr.Dataset) -> list[str]:
    return [name for name in problem_factors(results) if results.sizes[name] > 1]


def varied_settings(results: xr.Dataset) -> list[str]:
    return [
        k
        for k in factor_names(results)
        if results.sizes[k] > 1 and k not in problem_factors(results)
    ]


def each_problem(results: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    """The values of the varied factors, and the runs, of each problem that has a finished one."""
    names = varied_problem_factors(results)
    has_runs = (results.status == DONE).any([d for d in results.status.dims if d not in names])
    for position in np.argwhere(has_runs.transpose(*names).values):
        runs = results.isel(dict(zip(names, position, strict=True)))
        yield {name: runs[name].item() for name in names}, runs


@empty_slices_allowed()
def across_problems(results: xr.Dataset, variable: str = "cost") -> xr.Dataset:
    """The study as if it had one problem, so that its settings can be compared like with like.

    Each value is taken relative to the best cell of its own problem, and then averaged over the
    problems. It is a ratio; where values can be negative, it is an excess in units of the problem's
    standard deviation, and `attrs["relative"]` says which.

    Parameters
    ----------
    results : xarray.Dataset
        A study's dataset, or a selection from it.
    variable : str
        The variable to analyse.

    Returns
    -------
    xarray.Dataset
        The variable, `evaluations` and `status`, without the problem's factors. With one problem,
        `results` itself.

    Raises
    ------
    StudyError
        If the variable is unknown, or no finished run has it.

    Examples
    --------
    >>> results = xr.open_zarr("steps.zarr")
    >>> across_problems(results) is results
    True
    """
    names = varied_problem_factors(results)
    if not names:
        return results
    measured = response(results, variable)
    others = [dim for dim in measured.values.dims if dim not in names]
    relative = measured.values - measured.values.mean("replicate").min(others[:-1])
    if not measured.is_log:
        spread = measured.values.std(others)
        relative = relative / spread.where(spread > 0, 1)
    mean = measured.plain(relative.mean(names))
    variables = {"evaluations": per_run(results, "evaluations").mean(names), variable: mean}
    status = xr.where(mean.notnull(), DONE, 0)
    attrs = {"relative": "ratio" if measured.is_log else "excess"}
    return xr.Dataset(variables | {"status": status}, attrs=attrs)

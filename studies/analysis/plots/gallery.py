"""Choose the plots that suit a study, and caption them."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import xarray as xr

from ...problems.base import Fit
from ..comparisons import best_cells
from ..effects import effects
from ..findings import states_of
from ..runs import DONE, FAILED, ROUNDING, cell_at, cell_text, per_run, varied_factors
from . import factors, traces, weights
from .factors import MOST_VALUES

_MOST_REPLICATES = 200  # in a plot of trajectories, which keeps memory flat
_MOST_HEAT_MAPS = 2
_HEIGHT = 3.5


class Panel(NamedTuple):
    title: str
    caption: str
    draw: Callable[..., Any]  # takes `ax`
    height: float = _HEIGHT


def panels(results: xr.Dataset, variable: str, fit: Fit | None) -> Iterator[Panel]:
    if not per_run(results, variable).count():
        return
    best = cell_at(best_cells(results, variable), 0)
    varied = varied_factors(results)
    terms = list(effects(results, variable)["factors"]) if varied else []
    if terms:
        yield from _across_cells(results, variable, terms)
    strongest = "solver" if "solver" in varied else next((t[0] for t in terms if len(t) == 1), None)
    fixed = {name: value for name, value in best.items() if name != strongest}
    where = (
        f" At {cell_text({k: v for k, v in fixed.items() if k in varied})}."
        if len(varied) > 1
        else ""
    )
    yield from _along_runs(_first_replicates(results.sel(fixed)), best, where)
    yield from _of_best_cell(results, best, variable, fit)


def failure_panels(results: xr.Dataset) -> Iterator[Panel]:
    if (results.status == FAILED).any() and results.status.size > 1:
        caption = "The share of runs that failed."
        yield Panel("Where runs fail", caption, functools.partial(factors.plot_failures, results))


def _first_replicates(results: xr.Dataset) -> xr.Dataset:
    is_done = (results.status == DONE).any([d for d in results.status.dims if d != "replicate"])
    return results.isel(replicate=is_done.values.nonzero()[0][:_MOST_REPLICATES])


def _across_cells(
    results: xr.Dataset, variable: str, terms: list[tuple[str, ...]]
) -> Iterator[Panel]:
    rows = sum(1 + min(results.sizes[term[0]], MOST_VALUES) for term in terms if len(term) == 1)
    yield Panel(
        "Which settings matter",
        "Each value's effect, with its 95% interval and the factor's share of the variance.",
        functools.partial(factors.plot_effects, results, variable),
        max(_HEIGHT, 0.6 + 0.185 * rows),
    )
    yield Panel(
        "What a better answer costs",
        "One point a cell. No cell beats those on the line in both respects.",
        functools.partial(factors.plot_front, results, variable),
        max(_HEIGHT, min(0.6 + 0.185 * rows, 5.2)),
    )
    for first, second in [term for term in terms if len(term) == 2][:_MOST_HEAT_MAPS]:
        yield Panel(
            f"{first} with {second}",
            "The typical value for each pair, over any other factors.",
            functools.partial(factors.plot_interaction, results, first, second, variable),
        )


def _along_runs(results: xr.Dataset, best: dict[str, Any], where: str) -> Iterator[Panel]:
    if "trace_cost" in results and results.levels.max() > 0:
        results = results.drop_dims(["parameter", "sample"], errors="ignore")
        results = results.isel(level=slice(int(results.levels.max()))).compute()
        caption = f"The median run, and the band between the quartiles.{where}"
        yield Panel("Trajectories", caption, functools.partial(traces.plot_trajectories, results))
        if (results.trace_temperature > 0).any():
            caption = f"The mean over the runs' first cooling, while half are going.{where}"
            yield Panel("Acceptance", caption, functools.partial(traces.plot_acceptance, results))
            caption = (
                f"The dot is the critical temperature; dotted levels are still falling.{where}"
            )
            yield Panel(
                "Specific heat", caption, functools.partial(traces.plot_specific_heat, results)
            )
    costs = per_run(results.sel({k: v for k, v in best.items() if k in results.dims}), "best_cost")
    if costs.count() > 1:
        target = float(costs.quantile(0.9, method="higher"))
        target += ROUNDING * abs(target)
        caption = f"The target is the cost that nine in ten of the best cell's runs reach.{where}"
        yield Panel(
            "Time to a target", caption, functools.partial(traces.plot_success, results, target)
        )


def _of_best_cell(
    results: xr.Dataset, best: dict[str, Any], variable: str, fit: Fit | None
) -> Iterator[Panel]:
    caption = "Over the runs of the best cell."
    draw = functools.partial(weights.plot_weights, results.sel(best), states_of(variable))
    yield Panel("Recovered weights", caption, draw)
    if fit is not None:
        yield Panel(
            "Data and fit", "The lowest cost of any run.", functools.partial(weights.plot_fit, *fit)
        )
    if "samples" in results and results.sample_cost.isel(sample=0).count():
        draw = functools.partial(
            weights.plot_samples, results.isel(replicate=slice(_MOST_REPLICATES))
        )
        yield Panel("Samples", "The chains of the best cell that samples.", draw)

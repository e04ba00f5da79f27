"""Pictures of the user's model: its fit, its parameters, and how sure they are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from ...execution import StoredFit
from .style import ACCENT, DISTINCT, MAIN, QUIET, label, scale_for

_MOST_POINTS = 2000
_MOST_RESPONSES = 4
MOST_CORNER = 5


def _replaced(ax: Axes, rows: int, columns: int, **options: Any) -> np.ndarray:
    """A grid of axes in the place of one."""
    place = ax.get_subplotspec()
    assert place is not None
    ax.remove()
    grid = np.atleast_2d(place.subgridspec(rows, columns, **options).subplots(squeeze=False))
    for part in grid.flat:
        part.spines[["top", "right"]].set_visible(False)
    return grid


def _plain_ticks(axis: Any) -> None:
    """On a log axis of a few decades, 20 reads better than 2 x 10^1."""
    low, high = axis.get_view_interval()
    if axis.get_scale() == "log" and low > 1e-4 and high < 1e6:
        axis.set_major_locator(ticker.LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def draw_data(fit: StoredFit, ax: Axes) -> None:
    """Data with their errors, the fit, any predictive band, and the residuals beneath."""
    top, bottom = _replaced(ax, 2, 1, height_ratios=[2.6, 1])[:, 0]
    bottom.sharex(top)
    observed, predicted, sigma, band, x = fit.observed, fit.predicted, fit.sigma, fit.band, fit.x
    if observed.shape[1] > _MOST_RESPONSES:
        observed, predicted, sigma = (
            array.reshape(-1, 1) for array in (observed, predicted, sigma)
        )
        band, x = band.reshape(2, -1, 1), np.arange(len(observed))
    order, is_many = np.argsort(x, kind="stable"), len(x) > _MOST_POINTS
    style: dict[str, Any] = {"markersize": 3.5 if len(x) < 150 else 1.5, "rasterized": is_many}
    count = observed.shape[1]
    for at in range(count):
        colour, name = (
            DISTINCT[at],
            fit.responses[at] if len(fit.responses) == count > 1 else "data",
        )
        errors = sigma[:, at] if sigma.size and not is_many else None
        line = ACCENT if count == 1 else colour
        top.errorbar(
            x,
            observed[:, at],
            errors,
            fmt="o",
            color=colour,
            linewidth=0.8,
            label=label(name),
            **style,
        )
        top.plot(
            x[order],
            predicted[order, at],
            color=line,
            linewidth=1.2,
            label="best fit" * (count == 1),
            rasterized=is_many,
        )
        if band.size:
            top.fill_between(
                x[order],
                *band[:, order, at],
                color=line,
                alpha=0.25,
                linewidth=0,
                label="95% of samples" * (at == 0),
                rasterized=is_many,
            )
        residuals = (observed[:, at] - predicted[:, at]) / (sigma[:, at] if sigma.size else 1)
        bottom.plot(x, residuals, "o", color=colour, **style)
    bottom.axhline(0, color=QUIET, linewidth=1, zorder=0)
    is_geometric = x.min() > 0 and np.median(x) < 0.2 * x.max() and x.max() > 30 * x.min()
    is_wide = scale_for(np.r_[observed, predicted]) == "log" and (
        is_geometric or observed.max() > 1e3 * observed.min()
    )
    top.set(xscale="log" if is_geometric else "linear", yscale="log" if is_wide else "linear")
    top.set_ylabel(label(fit.responses[0]) if len(fit.responses) == 1 else "value")
    top.tick_params(labelbottom=False, which="both")
    top.legend(frameon=False, fontsize="small")
    bottom.set(xlabel=label(fit.x_label), ylabel="residual / sigma" if sigma.size else "residual")
    _plain_ticks(bottom.xaxis)
    _plain_ticks(top.yaxis)


def draw_profiles(arrays: dict[str, tuple[np.ndarray, np.ndarray, bool]], ax: Axes) -> None:
    """For each array: its values, the ends of their spread, and whether it is log-scaled."""
    for part, (name, (values, spread, is_log)) in zip(
        _replaced(ax, 1, len(arrays))[0], arrays.items(), strict=True
    ):
        edges = np.arange(len(values) + 1) - 0.5
        part.stairs(values, edges, baseline=None, color=MAIN, linewidth=1.6)
        part.fill_between(
            edges, *np.c_[spread, spread[:, -1]], step="post", color=MAIN, alpha=0.25, linewidth=0
        )
        unsure = np.flatnonzero(np.isnan(spread[0]))
        if 0 < len(unsure) < len(values):
            part.plot(unsure, values[unsure], "x", color=ACCENT)
        part.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
        part.set(xlabel="element", ylabel=label(name), yscale="log" if is_log else "linear")
        _plain_ticks(part.yaxis)


def draw_grid(values: np.ndarray, errors: np.ndarray, ax: Axes) -> None:
    grids = {"weight": values} | ({"standard error": errors} if np.isfinite(errors).any() else {})
    for part, (name, grid) in zip(_replaced(ax, 1, len(grids))[0], grids.items(), strict=True):
        image = part.imshow(grid, cmap="viridis" if name == "weight" else "Greys")
        part.figure.colorbar(image, ax=part, label=name, location="bottom")
        for axis in (part.xaxis, part.yaxis):
            axis.set_major_locator(ticker.MaxNLocator(5, integer=True, min_n_ticks=1))


def draw_l_curve(factor: str, curves: dict[str, np.ndarray], ax: Axes) -> None:
    """Each curve has rows of the factor's value, the misfit, and the penalty."""
    ax.spines[["top", "right"]].set_visible(False)
    for colour, (name, rows) in zip(DISTINCT, curves.items(), strict=False):
        weight, misfit, penalty = rows[np.argsort(rows[:, 0])].T
        ax.plot(misfit, penalty / weight**2, "o-", color=colour, markersize=4, label=label(name))
        for at in range(0, len(weight), -(-len(weight) // 12)) if colour == MAIN else ():
            ax.annotate(
                f"{weight[at]:.3g}",
                (misfit[at], penalty[at] / weight[at] ** 2),
                (4, 4),
                textcoords="offset points",
                size=8,
            )
    every = np.vstack(list(curves.values()))
    ax.set(xlabel="misfit", ylabel=f"penalty / {factor}\N{SUPERSCRIPT TWO}")
    ax.set(xscale=scale_for(every[:, 1]), yscale=scale_for(every[:, 2] / every[:, 0] ** 2))
    ax.margins(0.1)
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    if len(curves) > 1:
        ax.legend(frameon=False, fontsize="small")


def draw_corner(samples: np.ndarray, names: Sequence[str], ax: Axes) -> None:
    """Each parameter's histogram, and each pair's density."""
    grid = _replaced(ax, len(names), len(names))
    for (row, column), part in np.ndenumerate(grid):
        if column > row:
            part.remove()
            continue
        if column == row:
            part.hist(samples[:, row], 40, histtype="stepfilled", color=MAIN)
            part.set_yticks([])
            part.spines["left"].set_visible(False)
        else:
            part.hist2d(
                samples[:, column],
                samples[:, row],
                36,
                cmap="Blues",
                cmin=1,
                vmin=0,
                rasterized=True,
            )
            part.yaxis.set_major_locator(ticker.MaxNLocator(3))
        part.set_xlim(samples[:, column].min(), samples[:, column].max())
        part.xaxis.set_major_locator(ticker.MaxNLocator(3))
        part.tick_params(labelsize=7, labelleft=column == 0, labelbottom=row == len(names) - 1)
        part.tick_params(axis="x", labelrotation=45 * (len(names) > 2))
        part.set_xlabel(label(names[column]) * (row == len(names) - 1), size=8)
        part.set_ylabel(label(names[row]) * (column == 0 < row), size=8)

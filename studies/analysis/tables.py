"""The tables of a summary as text, for the terminal and the report alike."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd
import xarray as xr

from ..values import text_of
from .comparisons import best_cells
from .effects import effects
from .findings import against_best, all_agree, scale_text
from .means import means
from .problems import across_problems, each_problem, varied_problem_factors, varied_settings
from .runs import cell_at, per_run, varied_factors

_MOST_EFFECTS = 12
_MOST_BEST = 10
_MOST_GROUPS = 60


class TextTable(NamedTuple):
    title: str
    headings: list[str]
    rows: list[list[str]]
    label_columns: int = 1
    note: str = ""


def number(value: float, form: str = ".3g") -> str:
    return "-" if math.isnan(value) else format(value, form)


def summary_tables(
    results: xr.Dataset, variable: str, by: Sequence[str] = ()
) -> Iterator[TextTable]:
    if not per_run(results, variable).count():
        return
    varied = varied_settings(results)
    is_worth_comparing = bool(varied) and not all_agree(results, variable)
    compared = across_problems(results, variable) if is_worth_comparing else results
    relative = "relative " * (compared is not results)
    if is_worth_comparing:
        yield _effects(compared, variable)
    if by or not varied_factors(results):
        yield _groups(results, variable, by)
    elif is_worth_comparing:
        table = _margins(compared, variable, varied)
        yield table._replace(title=relative + table.title)
    if is_worth_comparing and relative:
        yield _best_of_each(results, variable, varied)
    if is_worth_comparing:
        yield _best(compared, variable, varied, relative)


def _more(total: int, shown: int, advice: str = "") -> str:
    return f" {total - shown:,} more rows are not shown{advice}." if total > shown else ""


def _effects(results: xr.Dataset, variable: str) -> TextTable:
    terms = effects(results, variable)
    rows = [
        [
            str(name),
            number(term["share"], ".1%"),
            f"{number(term['share_low'], '.1%')} to {number(term['share_high'], '.1%')}".replace(
                "- to -", "-"
            ),
            "<0.001" if term["p_adjusted"] < 0.001 else number(term["p_adjusted"], ".3f"),
        ]
        for name, term in terms.head(_MOST_EFFECTS).iterrows()
    ]
    scale = scale_text(variable, terms.attrs["scale"])
    note = f"p is corrected for testing all {len(terms)} terms." if len(terms) > 1 else ""
    headings = ["term", "share of variance", "95% interval", "p"]
    return TextTable(
        f"Effects on {scale}", headings, rows, 1, (note + _more(len(terms), len(rows))).strip()
    )


_STATISTICS = ["runs", "mean", "standard error", "median"]


def _statistics(row: pd.Series) -> list[str]:
    return [
        f"{row['runs']:,.0f}",
        number(row["mean"], ".4g"),
        number(row["standard_error"], ".2g"),
        number(row["median"], ".4g"),
    ]


def _groups(results: xr.Dataset, variable: str, by: Sequence[str]) -> TextTable:
    table = means(results, by, variable)
    rows = [
        [*map(text_of, cell_at(table, at).values()), *_statistics(table.iloc[at])]
        for at in range(min(len(table), _MOST_GROUPS))
    ]
    title = f"{variable} by {', '.join(by)}" if by else variable
    note = _more(len(table), len(rows), "; --csv writes them all").strip()
    return TextTable(title, [*by, *_STATISTICS], rows, len(by), note)


def _margins(results: xr.Dataset, variable: str, varied: Sequence[str]) -> TextTable:
    rows, total = [], 0
    for name in varied:
        group = _groups(results, variable, [name]).rows[: max(_MOST_GROUPS // len(varied), 10)]
        rows += [[name if at == 0 else "", *row] for at, row in enumerate(group)]
        total += results.sizes[name]
    note = _more(total, len(rows), "; --by and --csv give them all").strip()
    return TextTable(f"{variable} by factor", ["factor", "value", *_STATISTICS], rows, 2, note)


def _best(results: xr.Dataset, variable: str, varied: Sequence[str], relative: str) -> TextTable:
    cells = best_cells(results, variable)
    distinct = cells[~cells["copy"]]
    rows = [
        [
            *(text_of(cell_at(distinct, at)[name]) for name in varied),
            number(cell["typical"], ".4g"),
            against_best(cell, cells.attrs["scale"]) if at else "",
            number(cell["evaluations"], ",.0f"),
            "best"
            if at == 0
            else "-"
            if math.isnan(cell["p_adjusted"])
            else "tied"
            if cell["tied"]
            else "worse",
        ]
        for at, (_, cell) in enumerate(distinct.head(_MOST_BEST).iterrows())
    ]
    mean = "geometric mean" if cells.attrs["scale"] == "log10" else "mean"
    note = f"Typical is the {mean}. Tied means not shown to be worse, at 95% for all pairs."
    if len(distinct) < len(cells):
        note += f" {len(cells) - len(distinct):,} cells that equal another are left out."
    headings = [
        *varied,
        f"typical {relative}{variable}",
        f"{'ratio to' if cells.attrs['scale'] == 'log10' else 'excess over'} best (95%)",
        "evaluations",
        "verdict",
    ]
    return TextTable("Best cells", headings, rows, len(varied), note)


def _best_of_each(results: xr.Dataset, variable: str, varied: Sequence[str]) -> TextTable:
    rows, names = [], varied_problem_factors(results)
    for problem, runs in itertools.islice(each_problem(results), _MOST_EFFECTS):
        if per_run(runs, variable).count():
            cells = best_cells(runs, variable)
            values = [*problem.values(), *(cell_at(cells, 0)[name] for name in varied)]
            tied = f"{cells['tied'].sum() - 1:,} of {len(cells) - 1:,}"
            rows.append([*map(text_of, values), number(cells["typical"].iloc[0], ".4g"), tied])
    note = _more(math.prod(results.sizes[name] for name in names), _MOST_EFFECTS).strip()
    headings = [*names, *varied, f"typical {variable}", "other cells tied"]
    return TextTable(
        "The best cell of each problem", headings, rows, len(names) + len(varied), note
    )

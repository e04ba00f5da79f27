"""`lehr summary`: findings and tables in the terminal, and a tidy CSV file."""

import csv
import math
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...storage import StorePath, locate, open_results
from ...studies import clash_names
from ...studies.analysis import (
    TextTable,
    check_factors,
    findings,
    means,
    summary_tables,
    usual_variable,
)
from ..formatting import count, printable, say
from ..results.model_changes import caveats, launches_of_earlier_models, timing_caveats
from ..results.status import status

_FORMULA_STARTS = ("=", "+", "-", "@")
_UNWRAPPED_WIDTH = 200


def print_summary(
    store: StorePath, by: Sequence[str], csv_file: Path | None, variable: str | None
) -> None:
    results = open_results(store)
    variable = variable or usual_variable(results)
    results = with_scalars_loaded(results)
    by = check_factors(results, by)
    groups = means(results, by or None, variable)
    if csv_file is not None:
        write_csv(groups, csv_file)
    console = Console(highlight=False, width=None if sys.stdout.isatty() else _UNWRAPPED_WIDTH)
    console.print(_text(f"{os.fspath(store)}: {count(results.status.size, 'run')}\n", "bold"))
    # `status` reads every block, which only a changed model calls for.
    by_earlier = status(store).by_earlier_model if launches_of_earlier_models(locate(store)) else 0
    timing = timing_caveats(locate(store), variable)
    for sentence in (*caveats(by_earlier), *timing, *findings(results, variable)):
        console.print(_text(f"- {sentence}"), soft_wrap=True)
    for table in summary_tables(results, variable, by):
        print_table(console, table)
    if csv_file is not None:
        say(f"Wrote {count(len(groups), 'row')} to {csv_file}.")


def with_scalars_loaded(results: Any) -> Any:
    """The dataset with the few numbers a run that every analysis reads held in memory."""
    names = ["status", "cost", "best_cost", "evaluations"]
    return results.assign(results[names].compute().data_vars)


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def print_table(console: Console, table: TextTable) -> None:
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, heading in enumerate(table.headings):
        is_label = position < table.label_columns
        shown.add_column(_text(heading), justify="left" if is_label else "right", overflow="fold")
    for row in table.rows:
        shown.add_row(*map(_text, row))
    console.print(_text(f"\n{table.title}", "bold"), shown)
    if table.note:
        console.print(_text(table.note, "dim"), soft_wrap=True)


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table of the analysis so that a spreadsheet runs none of its text as a formula.

    Parameters
    ----------
    table : pandas.DataFrame
        A table from `lehr.studies.analysis`.
    path : str or path
        The file to write.

    Raises
    ------
    OSError
        If the file cannot be written.

    Examples
    --------
    >>> write_csv(means(xr.open_zarr("steps.zarr")), "cells.csv")
    """
    renamed = clash_names(table.index.names, table.columns)
    table = table.rename_axis(index=[renamed.get(name, name) for name in table.index.names])
    flat = table.reset_index(drop=table.index.names == [None], allow_duplicates=True)
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        rows: Iterable[Iterable[Any]] = (flat.columns, *flat.itertuples(index=False, name=None))
        csv.writer(file).writerows(map(_inert, row) for row in rows)


def _inert(value: Any) -> Any:
    if isinstance(value, str):
        is_live = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
        return f"'{value}" if is_live else value
    return "" if isinstance(value, float) and math.isnan(value) else value

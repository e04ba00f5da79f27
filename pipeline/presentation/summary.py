"""`lehr summary`: findings and tables in the terminal, and a tidy CSV file."""

import csv
import itertools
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
    Answer,
    TextTable,
    answer_notes,
    answer_sentences,
    answer_table,
    answers,
    check_factors,
    findings,
    means,
    parameter_table,
    summary_tables,
    usual_variable,
)
from ..formatting import count, printable, say
from ..results.model_changes import caveats, launches_of_earlier_models, timing_caveats
from ..results.status import status

_FORMULA_STARTS = ("=", "+", "-", "@")
_UNWRAPPED_WIDTH = 200
_MOST_ANSWERS = 12


def print_summary(
    store: StorePath,
    by: Sequence[str],
    csv_file: Path | None,
    variable: str | None,
    parameters_file: Path | None,
) -> None:
    results = open_results(store)
    variable = variable or usual_variable(results)
    results = with_scalars_loaded(results)
    by = check_factors(results, by)
    groups = means(results, by or None, variable)
    if csv_file is not None:
        write_csv(groups, csv_file)
    if parameters_file is not None:
        write_csv(parameters := parameter_table(results), parameters_file)
    console = Console(highlight=False, width=None if sys.stdout.isatty() else _UNWRAPPED_WIDTH)
    console.print(_text(f"{os.fspath(store)}: {count(results.status.size, 'run')}", "bold"))
    # `status` reads every block, which only a changed model calls for.
    by_earlier = status(store).by_earlier_model if launches_of_earlier_models(locate(store)) else 0
    timing = timing_caveats(locate(store), variable)
    _print_sentences(console, caveats(by_earlier))
    shown, shared, more = first_answers(results)
    for answer, sentences in shown:
        print_table(console, answer_table(answer))
        _print_sentences(console, sentences)
    for line in ["", *shared, *more] if shown else ():
        console.print(_text(line, "dim"), soft_wrap=True)
    console.print(_text("\nSettings", "bold"))
    _print_sentences(console, [*timing, *findings(results, variable)])
    for table in summary_tables(results, variable, by):
        print_table(console, table)
    if csv_file is not None:
        say(f"Wrote {count(len(groups), 'row')} to {csv_file}.")

    if parameters_file is not None:
        say(f"Wrote {count(len(parameters), 'row')} to {parameters_file}.")


def first_answers(results: Any) -> tuple[list[tuple[Answer, list[str]]], list[str], list[str]]:
    """The first problems' answers with their sentences, the notes all share, and what is cut."""
    found = list(itertools.islice(answers(results), _MOST_ANSWERS + 1))
    notes = [answer_notes(answer) for answer in found[:_MOST_ANSWERS]]
    shared = [note for note in notes[0] if all(note in own for own in notes)] if notes else []
    shown = [
        (answer, [*answer_sentences(answer), *(note for note in own if note not in shared)])
        for answer, own in zip(found, notes, strict=False)
    ]
    more = (
        f"Only the first {_MOST_ANSWERS} problems are shown. `lehr summary --parameters "
        "FILE.csv` writes all."
    )
    return shown, shared, [more] * (len(found) > _MOST_ANSWERS)


def _print_sentences(console: Console, sentences: Iterable[str]) -> None:
    for sentence in sentences:
        console.print(_text(f"- {sentence}"), soft_wrap=True)


def with_scalars_loaded(results: Any) -> Any:
    """The dataset with the few numbers a run that every analysis reads held in memory.

    The status is read first. A launch writes it last, so each run that it calls done is whole.
    """
    results = results.assign(status=results.status.compute())
    return results.assign(results[["cost", "best_cost", "evaluations"]].compute().data_vars)


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def print_table(console: Console, table: TextTable) -> None:
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, heading in enumerate(table.headings):
        is_label = position < table.label_columns
        shown.add_column(_text(heading), justify="left" if is_label else "right", overflow="fold")
    for row in table.rows:
        shown.add_row(*map(_text, row))
    console.print(_text(f"\n{table.title}", "bold"), *[shown] * bool(table.rows))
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

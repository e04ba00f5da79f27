"""`lehr summary`: findings and tables in the terminal, and a tidy CSV file."""

import csv
import itertools
import math
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...storage import Store, StorePath, locate, open_dataset
from ...studies import StudyError, clash_names
from ...studies.analysis import (
    MOST_LOADED,
    Answer,
    Population,
    Target,
    TextTable,
    answer_notes,
    answer_sentences,
    answer_table,
    answer_title,
    answers,
    brief_sentences,
    check_factors,
    compared_variable,
    findings,
    is_combinatorial,
    is_own_problem,
    is_simulation,
    means,
    model_rankings,
    model_table,
    opens_with_fit,
    own_targets,
    parameter_table,
    population_sentences,
    population_tables,
    populations,
    summary_tables,
    time_to_target,
    usual_variable,
    varied_settings,
    with_members,
)
from ...studies.execution import caveats, earlier_meaning, warnings_of
from ..formatting import count, printable, say
from ..results.model_changes import may_have_caveats, timing_caveats
from ..results.status import status
from ..results.stored_study import stored_study

_FORMULA_STARTS = ("=", "+", "-", "@")
_UNWRAPPED_WIDTH = 200
_MOST_ANSWERS, _MOST_POPULATIONS = 12, 6
_MANY_RUNS = 10**6
_MOST_OUTPUTS = 8  # of a simulation, that are held in memory


class Card(NamedTuple):
    """What is shown of one problem's answer."""

    answer: Answer
    table: TextTable
    sentences: list[str]


def print_summary(
    store: StorePath,
    by: Sequence[str],
    csv_file: Path | None,
    variable: str | None,
    parameters_file: Path | None,
    target: Target = None,
    models_file: Path | None = None,
) -> None:
    """A study of settings opens with its findings, and a fit with its parameters."""
    results = with_scalars_loaded(_opened(store))
    variable = variable or usual_variable(results)
    by = check_factors(results, by)
    groups = _groups(results, by, variable, target) if csv_file or by else pd.DataFrame()
    sentences = [*timing_caveats(locate(store), variable), *findings(results, variable, target)]
    if is_simulation(results) and (parameters_file or models_file):
        raise StudyError("A simulation fits no parameters. --csv writes the means of an output.")
    files = [(csv_file, with_members(groups, results))] if csv_file else []
    files += [(parameters_file, parameter_table(results))] if parameters_file else []
    files += [(models_file, model_table(results))] if models_file else []
    for file, rows in files:
        write_csv(rows, file)
    console = Console(highlight=False, width=None if sys.stdout.isatty() else _UNWRAPPED_WIDTH)
    console.print(_text(f"{os.fspath(store)}: {count(results.status.size, 'run')}", "bold"))
    if may_have_caveats(locate(store)):
        state = status(store)
        _print_sentences(console, caveats(state.by_earlier_model, state.unrepeatable))
    if warning := earlier_meaning(results.attrs):  # it must come before the numbers
        _print_sentences(console, [f"Warning: {warning}"])
    sentences = [sentence for sentence in sentences if sentence not in warnings_of(results.attrs)]
    is_fit_first = opens_with_fit(results, variable, target)
    if is_fit_first:
        _print_answers(console, results)
    if sentences:
        console.print(_text("\nFindings", "bold"))
        _print_sentences(console, sentences)
    for table in summary_tables(results, variable, by, target):
        print_table(console, table)
    if not is_fit_first:
        _print_answers(console, results)
    for file, rows in files:
        say(f"Wrote {count(len(rows), 'row')} to {file}.")


def _opened(store: StorePath) -> Any:
    """Many plain fits have no trajectory to analyse, so nothing large is read of them."""
    opened = Store.open(store)
    study = stored_study(opened)
    is_small = (
        study.data_factors and not study.solver_factors and "samples" not in opened.layout.grids
    )
    return open_dataset(store, with_dask=not is_small or opened.layout.runs > _MANY_RUNS)


def _groups(results: Any, by: Sequence[str], variable: str, target: Target) -> pd.DataFrame:
    """The rows of `--csv`. A row that is one cell on one problem has its time to any target."""
    groups = means(results, by or None, compared_variable(results, variable))
    if is_simulation(results):
        return groups
    has_target = own_targets(results) is not None if target is None else target != "none"
    if by or not has_target or not groups["runs"].any():
        return groups
    times = time_to_target(results, target)
    if groups.index.nlevels > 1:
        times = times.reorder_levels(groups.index.names)
    return groups.assign(**times.reindex(groups.index))


def _print_answers(console: Console, results: Any) -> None:
    for table, sentences in model_rankings(results):
        print_table(console, table)
        _print_sentences(console, sentences)
    shown, notes = first_populations(results)
    for population in shown:
        spreads, *others = population_tables(population)
        print_table(console, spreads)
        _print_sentences(console, population_sentences(population))
        for table in others:
            print_table(console, table)
    cards, notes = ([], notes) if shown else first_answers(results)
    for card in cards:
        print_table(console, card.table)
        _print_sentences(console, card.sentences)
    for line in ["", *notes] if notes else ():
        console.print(_text(line, "dim"), soft_wrap=True)


def first_populations(results: Any) -> tuple[list[Population], list[str]]:
    """None where the fits are few. A note says if there are more."""
    found = list(itertools.islice(populations(results), _MOST_POPULATIONS + 1))
    note = _only_first(_MOST_POPULATIONS, "populations")
    return found[:_MOST_POPULATIONS], [note] * (len(found) > _MOST_POPULATIONS)


def _only_first(count: int, what: str) -> str:
    return (
        f"Only the first {count} {what} are shown. `lehr summary --parameters FILE.csv` writes all."
    )


def first_answers(results: Any) -> tuple[list[Card], list[str]]:
    """The first problems' answers, and the notes that apply to them all."""
    found = list(itertools.islice(answers(results), _MOST_ANSWERS + 1))
    cards, notes = cards_of(found[:_MOST_ANSWERS], results)
    return cards, notes + [_only_first(_MOST_ANSWERS, "problems")] * (len(found) > _MOST_ANSWERS)


def cards_of(shown: list[Answer], results: Any) -> tuple[list[Card], list[str]]:
    is_brief = bool(varied_settings(results)) and not is_own_problem(results)
    if is_combinatorial(results) or (is_brief and "samples" not in results):
        cards = [
            Card(answer, TextTable(answer_title(answer), [], []), list(brief_sentences(answer)))
            for answer in shown
        ]
        shared = []
    else:
        notes = [answer_notes(answer) for answer in shown]
        shared = [note for note in notes[0] if all(note in own for own in notes)] if notes else []
        cards = [
            Card(
                answer,
                answer_table(answer),
                [*answer_sentences(answer), *(note for note in own if note not in shared)],
            )
            for answer, own in zip(shown, notes, strict=True)
        ]
    return cards, shared


def _print_sentences(console: Console, sentences: Iterable[str]) -> None:
    for sentence in sentences:
        console.print(_text(f"- {sentence}"), soft_wrap=True)


def with_scalars_loaded(results: Any) -> Any:
    """The dataset with the few numbers a run that every analysis reads held in memory.

    The status is read first. A launch writes it last, so each run that it calls done is whole.
    """
    results = results.assign(status=results.status.compute())
    if is_simulation(results):
        names = [name for name in results.data_vars if results[name].ndim == results.status.ndim]
        return results.assign(results[names[:_MOST_OUTPUTS]].compute().data_vars)
    names = ["cost", "best_cost", "evaluations"]
    names += ["best_weights"] * (results.best_weights.size <= MOST_LOADED)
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
        columns = [map(_inert, flat.iloc[:, at].tolist()) for at in range(flat.shape[1])]
        csv.writer(file).writerows([map(_inert, flat.columns), *zip(*columns, strict=True)])


def _inert(value: Any) -> Any:
    if isinstance(value, str):
        is_live = value.lstrip().startswith(_FORMULA_STARTS) or value.startswith(("\t", "\r"))
        return f"'{value}" if is_live else value
    return "" if isinstance(value, float) and math.isnan(value) else value

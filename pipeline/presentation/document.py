"""Headings, sentences and tables, which a terminal shows as text and a notebook as HTML."""

import io
import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ...display import html_heading, html_list, html_output, html_paragraph, html_table
from ...studies.analysis import TextTable
from ..formatting import printable

_UNWRAPPED_WIDTH = 200


class Heading(NamedTuple):
    text: str


class Sentences(NamedTuple):
    texts: list[str]


class Notes(NamedTuple):
    """Small print that applies to several tables."""

    texts: list[str]


Part = Heading | Sentences | Notes | TextTable


class Document:
    """A title and its parts, in order. `str` gives them as plain text."""

    def __init__(self, title: str, parts: Iterable[Part]) -> None:
        self._title = title
        self._parts = list(parts)

    def __repr__(self) -> str:
        text = io.StringIO()
        self._print(_console(text))
        return text.getvalue().rstrip()

    def _repr_html_(self) -> str:
        pieces = (piece for part in self._parts for piece in _html(part))
        return html_output([html_heading(self._title), *pieces])

    def show(self) -> None:
        """Print it, with the width and the styles of a terminal if there is one."""
        self._print(_console(None))

    def _print(self, console: Console) -> None:
        console.print(_text(self._title, "bold"))
        for part in self._parts:
            match part:
                case Heading(text):
                    console.print(_text(f"\n{text}", "bold"))
                case Sentences(texts):
                    for text in texts:
                        console.print(_text(f"- {text}"), soft_wrap=True)
                case Notes(texts) if texts:
                    console.print(_text("\n".join(["", *texts]), "dim"), soft_wrap=True)
                case TextTable():
                    _print_table(console, part)


def _console(file: io.StringIO | None) -> Console:
    is_terminal = file is None and sys.stdout.isatty()
    return Console(
        file=file,
        width=None if is_terminal else _UNWRAPPED_WIDTH,
        force_terminal=None if file is None else False,
        force_jupyter=False,
        highlight=False,
    )


def _text(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def _print_table(console: Console, table: TextTable) -> None:
    shown = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for position, heading in enumerate(table.headings):
        is_label = position < table.label_columns
        shown.add_column(_text(heading), justify="left" if is_label else "right", overflow="fold")
    for row in table.rows:
        shown.add_row(*map(_text, row))
    console.print(_text(f"\n{table.title}", "bold"))
    if table.rows:
        console.print(shown)
    if table.note:
        console.print(_text(table.note, "dim"), soft_wrap=True)


def _html(part: Part) -> Iterator[str]:
    match part:
        case Heading(text):
            yield html_heading(text)
        case Sentences(texts) if texts:
            yield html_list(texts)
        case Notes(texts):
            yield from map(html_paragraph, texts)
        case TextTable():
            yield html_heading(part.title)
            if part.rows:
                yield html_table(part.headings, part.rows, part.label_columns)
            if part.note:
                yield html_paragraph(part.note)

"""A progress bar that updates in place, for a terminal and for a notebook."""

import sys
import time
from html import escape
from typing import Protocol

from ...display import html_output, is_notebook
from ..formatting import printable, say
from .tally import Tally

_REDRAW_SECONDS = 0.2  # in a notebook, whose server drops messages that come too fast


class Bar(Protocol):
    def update(self) -> None: ...

    def say(self, text: str) -> None:
        """Print a line without breaking the bar."""

    def stop(self) -> None: ...


def start_bar(tally: Tally) -> Bar | None:
    """None where output cannot be drawn over, as in a log file."""
    if is_notebook():
        return _NotebookBar(tally)
    return _TerminalBar(tally) if sys.stderr.isatty() else None


class _TerminalBar:
    def __init__(self, tally: Tally) -> None:
        from rich import progress
        from rich.console import Console

        self._tally = tally
        columns = progress.BarColumn(None), progress.TextColumn("{task.description}")
        self._bar = progress.Progress(*columns, console=Console(stderr=True), expand=True)
        self._task = self._bar.add_task(tally.line(), total=tally.total)
        self._bar.start()

    def update(self) -> None:
        tally = self._tally
        self._bar.update(self._task, completed=tally.completed, description=tally.line())

    def say(self, text: str) -> None:
        self._bar.console.print(printable(text), markup=False, highlight=False)

    def stop(self) -> None:
        self._bar.stop()


class _NotebookBar:
    """One output of the cell, replaced as the launch goes on. It needs no widget extension."""

    def __init__(self, tally: Tally) -> None:
        from IPython.display import display

        self._tally = tally
        self._output = display(self._content(), raw=True, display_id=True)
        self._drawn_at = time.monotonic()

    def update(self) -> None:
        if time.monotonic() - self._drawn_at > _REDRAW_SECONDS:
            self._draw()

    def say(self, text: str) -> None:
        say(text)

    def stop(self) -> None:
        self._draw()

    def _draw(self) -> None:
        self._output.update(self._content(), raw=True)
        self._drawn_at = time.monotonic()

    def _content(self) -> dict[str, str]:
        tally = self._tally
        share = tally.completed / tally.total if tally.total else 1
        bar = f'<progress value="{share:.3f}"></progress> {escape(tally.line())}'
        return {"text/plain": tally.line(), "text/html": html_output([bar])}

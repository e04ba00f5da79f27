"""Progress on stderr: a bar in a terminal, and plain lines anywhere else."""

import sys
import time
from types import TracebackType
from typing import Any, Self

from ..formatting import duration, printable, say

_LINE_SECONDS = 5


class Progress:
    def __init__(self, total: int, *, is_shown: bool) -> None:
        self._total, self._is_shown = total, is_shown
        self._started = self._last_line = time.monotonic()
        self._said: set[str] = set()
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self._is_shown and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            columns = progress.BarColumn(None), progress.TextColumn("{task.description}")
            self._bar = progress.Progress(*columns, console=Console(stderr=True), expand=True)
            self._task = self._bar.add_task(self._line(0, 0), total=self._total)
            self._bar.start()
        return self

    def __exit__(self, *error: type[BaseException] | BaseException | TracebackType | None) -> None:
        if self._bar is not None:
            self._bar.stop()

    def update(self, finished: int, failed: int) -> None:
        if self._bar is not None:
            self._bar.update(
                self._task, completed=finished, description=self._line(finished, failed)
            )
        elif self._is_shown and (
            time.monotonic() - self._last_line > _LINE_SECONDS or finished == self._total
        ):
            self._last_line = time.monotonic()
            say(self._line(finished, failed))

    def notice(self, text: str, *, is_warning: bool = False) -> None:
        """Say something once. A warning is said even where progress is not shown."""
        if text not in self._said:
            self._said.add(text)
            if self._bar is not None:
                self._bar.console.print(printable(text), markup=False, highlight=False)
            elif self._is_shown or is_warning:
                say(text)

    def _line(self, finished: int, failed: int) -> str:
        rate = finished / max(time.monotonic() - self._started, 1e-3)
        left = duration((self._total - finished) / rate) if rate else "?"
        speed = f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"
        return f"{finished:,}/{self._total:,} runs, {speed} runs/s, {left} left, {failed:,} failed"

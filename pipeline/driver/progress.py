"""Progress on stderr: a bar in a terminal, and plain lines anywhere else."""

import sys
import time
from collections.abc import Callable
from typing import Any, Self

from ..formatting import printable, say
from .tally import Tally

_FIRST_LINE_SECONDS, _MOST_LINE_SECONDS = 5, 600  # in a log, each pause is twice the last
_SHARE_SECONDS = 2


class Progress:
    """`share` gets the line now and then, and None at the end."""

    def __init__(
        self, tally: Tally, share: Callable[[str | None], None], *, is_shown: bool
    ) -> None:
        self._tally, self._share, self._is_shown = tally, share, is_shown
        self._last_line = self._last_shared = time.monotonic()
        self._pause = _FIRST_LINE_SECONDS
        self._said: set[str] = set()
        self._bar: Any = None

    def __enter__(self) -> Self:
        if self._is_shown and sys.stderr.isatty():
            from rich import progress
            from rich.console import Console

            columns = progress.BarColumn(None), progress.TextColumn("{task.description}")
            self._bar = progress.Progress(*columns, console=Console(stderr=True), expand=True)
            self._task = self._bar.add_task(self._tally.line(), total=self._tally.total)
            self._bar.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._share(None)
        if self._bar is not None:
            self._bar.stop()
        elif self._is_shown and kind is None:
            say(self._tally.line())

    def update(self) -> None:
        tally, now = self._tally, time.monotonic()
        if now - self._last_shared > _SHARE_SECONDS:
            self._last_shared = now
            self._share(tally.line())
        if self._bar is not None:
            self._bar.update(self._task, completed=tally.completed, description=tally.line())
        elif (
            self._is_shown and now - self._last_line > self._pause and tally.finished < tally.total
        ):
            self._last_line, self._pause = now, min(2 * self._pause, _MOST_LINE_SECONDS)
            say(tally.line())

    def notice(self, text: str, *, is_warning: bool = False) -> None:
        """Say something once. A warning is said even where progress is not shown."""
        if text not in self._said:
            self._said.add(text)
            if self._bar is not None:
                self._bar.console.print(printable(text), markup=False, highlight=False)
            elif self._is_shown or is_warning:
                say(text)

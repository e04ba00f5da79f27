"""Progress: a bar in a terminal or a notebook, and plain lines anywhere else."""

import time
from collections.abc import Callable
from typing import Self

from ..formatting import say
from .bars import Bar, start_bar
from .tally import Tally

# Between plain lines. Each pause is twice the last, so that a long launch leaves a short log.
_FIRST_PAUSE_SECONDS = 5
_LONGEST_PAUSE_SECONDS = 600

_SAVE_SECONDS = 2  # between updates of the line that `lehr status` shows


class ProgressDisplay:
    """Shows a tally, within a `with` statement.

    Even when nothing `is_shown`, `save_line` gets the line of progress regularly, and None at the
    end, to keep it for `lehr status`.
    """

    def __init__(
        self, tally: Tally, save_line: Callable[[str | None], None], *, is_shown: bool
    ) -> None:
        self._tally = tally
        self._save_line = save_line
        self._is_shown = is_shown
        self._printed_at = self._saved_at = time.monotonic()
        self._pause = _FIRST_PAUSE_SECONDS
        self._said: set[str] = set()
        self._bar: Bar | None = None

    def __enter__(self) -> Self:
        if self._is_shown:
            self._bar = start_bar(self._tally)
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._save_line(None)
        if self._bar is not None:
            self._bar.stop()
        elif self._is_shown and error is None:
            say(self._tally.line())

    def update(self) -> None:
        tally = self._tally
        now = time.monotonic()
        if now - self._saved_at > _SAVE_SECONDS:
            self._saved_at = now
            self._save_line(tally.line())
        is_line_due = now - self._printed_at > self._pause and tally.finished < tally.total
        if self._bar is not None:
            self._bar.update()
        elif self._is_shown and is_line_due:
            self._printed_at = now
            self._pause = min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
            say(tally.line())

    def notice(self, text: str, *, is_warning: bool = False) -> None:
        """Say something once. A warning is said even where progress is not shown."""
        if text not in self._said:
            self._said.add(text)
            if self._bar is not None:
                self._bar.say(text)
            elif self._is_shown or is_warning:
                say(text)

"""The process around a command: signals, error messages and the exit status."""

import gc
import os
import shlex
import signal
import sys
from typing import Any

from ..errors import LaunchError
from ..formatting import say
from ..processes import collect_seldom
from .commands import app

BAD_INPUT, INTERRUPTED = 2, 130


class _Interrupted(BaseException):
    """Unlike KeyboardInterrupt, no library between the signal and `main` catches it."""


def _interrupt(number: int, frame: object) -> None:
    for kind in (signal.SIGINT, signal.SIGTERM):
        signal.signal(kind, lambda *_: os._exit(INTERRUPTED))  # a second signal does not wait
    raise _Interrupted


def _is_interruption(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, _Interrupted) or _is_interruption(error.__context__)
    )


def main() -> None:
    collect_seldom()
    for kind in (signal.SIGINT, signal.SIGTERM):
        signal.signal(kind, _interrupt)
    status = exit_status(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except BrokenPipeError:  # or Python would try again as it exits, and change the status
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    gc.freeze()  # or the exit would spend a tenth of a short command on collecting
    sys.exit(status)


def exit_status(arguments: list[str]) -> Any:
    """Run a command, and word whatever stops it."""
    try:
        return app(arguments, prog_name="lehr")
    except SystemExit as ended:
        return ended.code
    except BaseException as error:
        if _is_interruption(error):
            again = shlex.join(["lehr", *arguments])
            say(
                f"Interrupted. What is finished is kept; to go on, run the same command:\n  {again}"
            )
            return INTERRUPTED
        from ...storage import StoreError
        from ...studies import StudyError

        if isinstance(error, StudyError | StoreError | LaunchError):
            say(f"Error: {error}")
        elif isinstance(error, OSError):
            say(f"Error: {error}. Check the path, its permissions and the free space.")
        else:
            raise
        return BAD_INPUT

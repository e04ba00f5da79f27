"""A launch's latest line of progress, for `lehr status` in another terminal."""

import contextlib
import json
import time

from ...storage import Location
from ..formatting import duration

_KEY = "provenance/progress.json"
_STALE_SECONDS = 60


def write_progress(location: Location, launch: int, line: str | None) -> None:
    with contextlib.suppress(OSError):
        if line is None:
            location.delete(_KEY)
        else:
            location.write(_KEY, json.dumps([launch, time.time(), line]).encode())


def read_progress(location: Location, launch: int) -> str | None:
    with contextlib.suppress(ValueError, TypeError):
        number, written, line = json.loads(location.read(_KEY) or b"")
        if number == launch:
            age = time.time() - written
            return str(line) + (f" (as of {duration(age)} ago)" if age > _STALE_SECONDS else "")
    return None

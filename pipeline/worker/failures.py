"""An exception as the store records it."""

import traceback

from ...storage import Failure
from .events import as_utf8

_MOST_CHARACTERS = 8000  # that a failure keeps of its message, and of its traceback


def failure_of(error: BaseException) -> Failure:
    lines = "".join(traceback.format_exception(error))
    message, lines = as_utf8(str(error)[:_MOST_CHARACTERS]), as_utf8(lines[-_MOST_CHARACTERS:])
    return Failure(type(error).__name__, message, lines)

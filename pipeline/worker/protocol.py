"""The messages between a worker (`sandbox`) and the child process that runs users' code.

They are pickled over one pipe. The child always sends a pair: a `Message` and its content.

    the worker sends      the child sends
    ----------------      ---------------
    the Job               IMPORTING, then IMPORTED

    a list of runs        for each batch: STARTED, any number of PROGRESS, then FINISHED
                          after the last batch: ALL_FINISHED
    a Request             STARTED, then MEASURED

The Job comes first, and once; the other two may follow any number of times. After each FINISHED
the child waits for a `Reply`, so that it starts no run whose result the worker would not take.

NOTICE may come at any time. So may REFUSED, after which the child exits. It also exits, without
a message, when it has long had no request, or when its launch is over.
"""

import enum
from collections.abc import Callable
from typing import Any

from ...storage import Result
from ...studies.execution import FitRequest, Probe, Probed, StoredFit


class Message(enum.Enum):
    """The comments give the content, where there is one."""

    IMPORTING = enum.auto()
    IMPORTED = enum.auto()
    STARTED = enum.auto()  # the indices of the batch's runs in the request; [0] for a Request
    PROGRESS = enum.auto()  # a RunProgress
    FINISHED = enum.auto()  # a Finished
    ALL_FINISHED = enum.auto()
    MEASURED = enum.auto()  # an Answer
    NOTICE = enum.auto()  # a text for the user, or one of the compiler's states below
    REFUSED = enum.auto()  # a LaunchError: why this worker cannot take part in the launch


class Reply(enum.Enum):
    CONTINUE = enum.auto()
    STOP = enum.auto()  # drop the rest of the request; no ALL_FINISHED follows


# What a CompilerWatch says: numba has begun to load or compile code, it is done, and it has to
# compile because its cache lacks the code.
COMPILER_BUSY = "busy"
COMPILER_IDLE = "idle"
COMPILING = "compiling"

# For calls of a model outside any run. An answer that is text says why there is none.
Request = FitRequest | Probe
Answer = StoredFit | Probed | str

# The results of a batch, each with the index of its run in the request.
Finished = list[tuple[int, Result]]

# Hears STARTED, PROGRESS and NOTICE, whether the runs are computed in a child or in the worker.
Notify = Callable[[Message, Any], None]

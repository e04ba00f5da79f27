"""Compute runs in a child process, so that a crash or a timeout is pinned on the guilty run.

The worker itself never runs users' code. It stays alive, and keeps its heartbeat.
"""

import contextlib
import math
import multiprocessing
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Generator, Sequence
from typing import Any

from ...storage import Failure
from ...studies.execution import FitRequest, Position, StoredFit
from ..errors import LaunchError
from ..imports import hanging_import, import_seconds
from ..processes import start_module
from .in_process import Finished, Notify
from .job import JobContext
from .output import Output
from .storing import retrying

_MOST_DEATHS = 4  # of a run that gets no further, by a signal that may have come from outside
_MOST_STILLBIRTHS = 6

_current = threading.local()


class _TimedOut(Exception):
    pass


class _Child:
    def __init__(self, context: JobContext) -> None:
        self.claim, self.finished_batches = context.job.claim, 0
        self.running: list[int] = []
        self.calls = 0  # of the run under way
        self.output, self._timeout = Output(), context.job.timeout
        self._crash_log = tempfile.TemporaryFile()  # noqa: SIM115  (closed by `end`)
        self._pipe, theirs = multiprocessing.Pipe()
        shared = theirs.fileno(), self._crash_log.fileno()
        self._process = start_module(
            "worker.warden",
            *map(str, shared),
            pass_fds=shared,
            stdin=subprocess.PIPE,
            stdout=self.output.ends[0],
            stderr=self.output.ends[1],
            start_new_session=True,
        )
        self.output.start()
        theirs.close()
        with contextlib.suppress(ConnectionError):  # its death shows at the next exchange
            self._pipe.send(context.job)

    def compute(self, runs: Sequence[Position], notify: Notify) -> Generator[Finished, None, None]:
        self._pipe.send(runs)
        while (finished := self._next_batch(notify)) is not None:
            self.running, self.finished_batches = [], self.finished_batches + 1
            printed = self.output.take()
            try:
                yield [
                    (at, r._replace(output=printed) if isinstance(r, Failure) else r)
                    for at, r in finished
                ]
            except GeneratorExit:
                with contextlib.suppress(ConnectionError):
                    self._pipe.send("enough")
                raise
            self._pipe.send("next")

    def measure(self, request: FitRequest) -> StoredFit | str:
        self._pipe.send(request)
        found, self.running = self._next_batch(lambda kind, content: None), []
        return found

    def _next_batch(self, notify: Notify) -> Any:
        """Wait for the child. The clock, of a run or an import, stands still while it compiles."""
        left, is_ticking = math.inf, False
        while True:
            since = time.monotonic()
            kind, content = self._receive(min(left, 1.0) if is_ticking else 1.0)
            left -= (time.monotonic() - since) * is_ticking
            if kind in ("finished", "end"):
                return content
            if kind == "refused":
                raise LaunchError(content)
            if kind == "importing":
                left, is_ticking = math.inf if content else import_seconds(self._timeout), True
                continue
            if kind == "start":
                self.running, left, is_ticking = content, self._timeout or math.inf, True
            elif kind == "pulse":
                self.calls = content.calls
            elif kind == "notice" and content in ("busy", "idle"):
                is_ticking = content == "idle"
            if kind:
                notify(kind, content)
            if left <= 0 and is_ticking:
                if self.running:
                    raise _TimedOut
                raise LaunchError(hanging_import(self._timeout))

    def _receive(self, seconds: float) -> tuple[str, Any]:
        if self._pipe.poll(max(seconds, 0)):
            return self._pipe.recv()
        if self._process.poll() is not None:  # a process that it forked may hold the pipe open
            raise EOFError
        return "", None

    def end(self, grace: float = 0) -> tuple[int, str]:
        """Returns the exit status, and Python's traceback if the child crashed."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(grace)
        assert self._process.stdin is not None
        self._process.stdin.close()  # at which the warden ends it, with all that it started
        with self._pipe, self._crash_log:
            self._crash_log.seek(0)
            return self._process.wait(), self._crash_log.read(8000).decode(errors="replace")


def compute_in_sandbox(
    context: JobContext, runs: Sequence[Position], notify: Notify
) -> Generator[Finished, None, None]:
    """The results, one run and its copies at a time."""
    left, deaths, stillbirths, most_calls = list(range(len(runs))), 0, 0, 0
    while left:
        child, asked = _child_for(context), list(left)
        try:
            with contextlib.closing(child.compute([runs[at] for at in asked], notify)) as results:
                for finished in results:
                    deaths = stillbirths = most_calls = child.calls = 0
                    for at, _ in finished:
                        left.remove(asked[at])
                    yield [(asked[at], result) for at, result in finished]
            return
        except LaunchError:
            _end_child()
            raise
        except _TimedOut:
            _end_child()
            failure = Failure("Timeout", f"the run took more than {context.job.timeout:g} s")
        except (EOFError, ConnectionError):
            status, trace = _end_child(grace=2)
            retrying(context.check_claim)
            if not child.running:
                if (stillbirths := stillbirths + 1) < _MOST_STILLBIRTHS:
                    continue
                raise LaunchError(
                    f"importing the model {_ending(status)}. Mend the model."
                ) from None
            deaths = 1 if child.calls > most_calls else deaths + 1
            stillbirths, most_calls = 0, max(child.calls, most_calls)
            if not _is_guilty(status, deaths, child):
                continue
            failure = Failure("WorkerDied", f"the run {_ending(status)}", trace)
        guilty, deaths = [asked[at] for at in child.running], 0
        left = [at for at in left if at not in guilty]
        failure, most_calls = failure._replace(output=child.output.take()), 0
        yield [(at, failure) for at in guilty]


def measure_in_sandbox(context: JobContext, request: FitRequest) -> StoredFit | str:
    for _ in range(2):  # a child that has been idle for long may have left
        try:
            return _child_for(context).measure(request)
        except _TimedOut:
            _end_child()
            return f"they took more than {context.job.timeout:g} s"
        except (EOFError, ConnectionError):
            status = _end_child(grace=2)[0]
    return f"the model {_ending(status)}"


def _is_guilty(status: int, deaths: int, child: _Child) -> bool:
    if -status in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        return deaths >= _MOST_DEATHS
    return child.finished_batches == 0  # or else an earlier run may have spoilt the process


def _ending(status: int) -> str:
    if status >= 0:
        return f"made its process exit with status {status}"
    name = next((known.name for known in signal.Signals if known == -status), f"signal {-status}")
    cause = "out of memory?" if -status == signal.SIGKILL else signal.strsignal(-status)
    return f"killed its process with {name} ({cause})"


def _child_for(context: JobContext) -> _Child:
    if getattr(_current, "child", None) and _current.child.claim != context.job.claim:
        _end_child()
    if getattr(_current, "child", None) is None:
        _current.child = _Child(context)
    child: _Child = _current.child
    return child


def _end_child(grace: float = 0) -> tuple[int, str]:
    child: _Child = _current.child
    _current.child = None
    return child.end(grace)

"""Compute runs in a child process, so that a crash or a timeout fails only the run that caused it.

The worker itself never runs users' code, so it stays alive and in touch with its scheduler. It
starts a `supervisor`, which starts the `sandbox_child`. `protocol` describes their messages.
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
from dataclasses import dataclass
from typing import Any, NamedTuple

from ...storage import Failure, Result
from ...studies.execution import Position
from ..errors import LaunchError
from ..imports import hanging_import, import_seconds
from ..processes import start_module
from .job import Job, JobContext
from .output import Output
from .protocol import (
    COMPILER_BUSY,
    COMPILER_IDLE,
    Answer,
    Finished,
    Message,
    Notify,
    Reply,
    Request,
)
from .storing import retrying

# A person, a batch system or the kernel may send these, so one of them proves no fault in the run.
_OUTSIDE_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP)

# Both limits are arbitrary. A higher one survives more bad luck, and is slower to report a fault.
_MOST_DEATHS = 4  # by an outside signal, of a run that gets no further
_MOST_FAILED_STARTS = 6  # children in a row that die before they begin a run

_POLL_SECONDS = 1.0  # between checks that a silent child is alive
_EXIT_SECONDS = 2  # for a child whose pipe has closed to exit, so that its own status is seen
_MOST_TRACEBACK_BYTES = 8000

_CHILD_DIED = (EOFError, ConnectionError)  # what the pipe then raises

_this_thread = threading.local()  # each thread of a worker keeps one sandbox between its tasks


class _TimedOut(Exception):
    """A run or a fit has taken more than the job's timeout."""


class _Exit(NamedTuple):
    """How a child ended."""

    status: int  # minus the signal, if one killed it
    traceback: str  # Python's, if it crashed

    def description(self) -> str:
        """The predicate of a sentence such as "the run ..."."""
        if self.status >= 0:
            return f"made its process exit with status {self.status}"
        number = -self.status
        name = next((known.name for known in signal.Signals if known == number), f"signal {number}")
        cause = "out of memory?" if number == signal.SIGKILL else signal.strsignal(number)
        return f"killed its process with {name} ({cause})"


@dataclass
class _Countdown:
    """The time that an import or a run has left. It is paused while numba compiles."""

    seconds: float = math.inf
    is_running: bool = False

    def has_expired(self) -> bool:
        return self.is_running and self.seconds <= 0


class _Sandbox:
    """The worker's end of one child process.

    `running` holds the indices, in the request, of the runs that the child is computing, and
    `calls` how often they have called the model. `has_finished_runs` covers the child's whole life.
    """

    def __init__(self, job: Job) -> None:
        self.job = job
        self.running: list[int] = []
        self.calls = 0
        self.has_finished_runs = False
        self.output = Output()
        self._crash_log = tempfile.TemporaryFile()  # noqa: SIM115  (closed by `close`)
        self._pipe, childs_end = multiprocessing.Pipe()
        descriptors = childs_end.fileno(), self._crash_log.fileno()
        self._supervisor = start_module(
            "worker.supervisor",
            *map(str, descriptors),
            pass_fds=descriptors,
            stdin=subprocess.PIPE,
            stdout=self.output.stdout,
            stderr=self.output.stderr,
            start_new_session=True,
        )
        self.output.start()
        childs_end.close()
        with contextlib.suppress(ConnectionError):  # its death shows at the next exchange
            self._pipe.send(job)

    def compute(self, runs: Sequence[Position], notify: Notify) -> Generator[Finished, None, None]:
        self._pipe.send(runs)
        while (finished := self._wait_for_answer(notify)) is not None:
            self.running = []
            self.calls = 0
            self.has_finished_runs = True
            printed = self.output.take()
            try:
                yield [(index, _with_output(result, printed)) for index, result in finished]
            except GeneratorExit:
                with contextlib.suppress(ConnectionError):
                    self._pipe.send(Reply.STOP)
                raise
            self._pipe.send(Reply.CONTINUE)

    def measure(self, request: Request) -> Answer:
        self._pipe.send(request)
        answer = self._wait_for_answer(lambda message, content: None)
        self.running = []
        return answer

    def _wait_for_answer(self, notify: Notify) -> Any:
        """The content of the next FINISHED, ALL_FINISHED or MEASURED, if it comes in time."""
        timeout = self.job.timeout
        countdown = _Countdown()
        while not countdown.has_expired():
            message, content = self._receive(countdown)
            match message:
                case Message.FINISHED | Message.ALL_FINISHED | Message.MEASURED:
                    return content
                case Message.REFUSED:
                    raise content
                case Message.IMPORTING:
                    countdown = _Countdown(import_seconds(timeout), is_running=True)
                case Message.IMPORTED:
                    countdown = _Countdown()
                case Message.STARTED:
                    self.running = content
                    countdown = _Countdown(timeout or math.inf, is_running=True)
                    notify(message, content)
                case Message.PROGRESS:
                    self.calls = content.calls
                    notify(message, content)
                case Message.NOTICE if content in (COMPILER_BUSY, COMPILER_IDLE):
                    countdown.is_running = content == COMPILER_IDLE
                case Message.NOTICE:
                    notify(message, content)
        if self.running:
            raise _TimedOut
        raise LaunchError(hanging_import(timeout))

    def _receive(self, countdown: _Countdown) -> tuple[Message | None, Any]:
        """The next message, or None after a short wait, which is taken off the countdown."""
        since = time.monotonic()
        wait = min(countdown.seconds, _POLL_SECONDS) if countdown.is_running else _POLL_SECONDS
        received = None, None
        if self._pipe.poll(wait):
            received = self._pipe.recv()
        elif self._supervisor.poll() is not None:  # a fork of the child may hold the pipe open
            raise EOFError
        if countdown.is_running:
            countdown.seconds -= time.monotonic() - since
        return received

    def close(self, grace_seconds: float) -> _Exit:
        """End the child, and all that it started, unless it exits by itself in that time."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._supervisor.wait(grace_seconds)
        assert self._supervisor.stdin is not None
        self._supervisor.stdin.close()  # tells the supervisor to kill its descendants
        with self._pipe, self._crash_log:
            self._crash_log.seek(0)
            status = self._supervisor.wait()
            traceback = self._crash_log.read(_MOST_TRACEBACK_BYTES).decode(errors="replace")
        return _Exit(status, traceback)


def _with_output(result: Result, printed: str) -> Result:
    return result._replace(output=printed) if isinstance(result, Failure) else result


@dataclass
class _Retries:
    """Counts the deaths of children since the last result, and decides when to stop trying."""

    failed_starts: int = 0  # in a row
    deaths: int = 0  # since the run last got further than before
    most_calls: int = 0  # the furthest that it has got
    suspects: Sequence[int] = ()  # a simulation's runs that died as a group, to be tried one by one

    def reset(self) -> None:
        self.failed_starts = self.deaths = self.most_calls = 0

    def judge(self, dead: _Sandbox, ended: _Exit) -> Failure | None:
        """The failure of the runs that the child was computing, or None to try again."""
        if not dead.running:
            self.failed_starts += 1
            if self.failed_starts >= _MOST_FAILED_STARTS:
                reason = f"importing the model {ended.description()}. Mend the model."
                raise LaunchError(reason) from None
            return None
        self.failed_starts = 0
        if dead.calls > self.most_calls:  # its journal lets the next attempt go on from there
            self.most_calls = dead.calls
            self.deaths = 0
        self.deaths += 1
        if -ended.status in _OUTSIDE_SIGNALS:
            is_at_fault = self.deaths >= _MOST_DEATHS
        else:  # an earlier run may have corrupted the process, so only a fresh one is proof
            is_at_fault = not dead.has_finished_runs
        if not is_at_fault:
            return None
        return Failure("WorkerDied", f"the run {ended.description()}", ended.traceback)


def compute_in_sandbox(
    context: JobContext, runs: Sequence[Position], notify: Notify
) -> Generator[Finished, None, None]:
    """The results, one run at a time, together with the runs that are sure to equal it.

    Whenever a child dies or times out, a new one takes up the runs that are left.
    """
    left = dict.fromkeys(range(len(runs)))
    retries = _Retries()
    while left:
        indices = [index for index in retries.suspects if index in left][:1] or list(left)
        with contextlib.closing(_attempt(context, runs, indices, notify, retries)) as results:
            for finished in results:
                for index, _ in finished:
                    del left[index]
                retries.reset()
                yield finished


def _attempt(
    context: JobContext,
    runs: Sequence[Position],
    indices: list[int],
    notify: Notify,
    retries: _Retries,
) -> Generator[Finished, None, None]:
    """The results that one child gives for these of the runs, with the failure that ends it."""
    sandbox = _sandbox_for(context.job)
    request = [runs[index] for index in indices]
    failure: Failure | None = None
    try:
        with contextlib.closing(sandbox.compute(request, notify)) as results:
            for finished in results:
                yield [(indices[at], result) for at, result in finished]
    except LaunchError:
        _close_sandbox()
        raise
    except _TimedOut:
        _close_sandbox()
        failure = Failure("Timeout", f"the run took more than {context.job.timeout:g} s")
    except _CHILD_DIED:
        ended = _close_sandbox(_EXIT_SECONDS)
        retrying(context.check_claim)  # a child also exits when its launch has been taken over
        failure = retries.judge(sandbox, ended)
    if context.study.is_simulation and len(sandbox.running) > 1:
        retries.suspects = [indices[at] for at in sandbox.running]
        retries.reset()
    elif failure is not None:
        failure = failure._replace(output=sandbox.output.take())
        yield [(indices[at], failure) for at in sandbox.running]


def measure_in_sandbox(context: JobContext, request: Request) -> Answer:
    for _ in range(2):  # the first child may have exited because it was idle
        try:
            return _sandbox_for(context.job).measure(request)
        except _TimedOut:
            _close_sandbox()
            return f"they took more than {context.job.timeout:g} s"  # "they": the standard errors
        except _CHILD_DIED:
            ended = _close_sandbox(_EXIT_SECONDS)
    return f"the model {ended.description()}"


def _sandbox_for(job: Job) -> _Sandbox:
    """This thread's sandbox. One that served another launch is replaced."""
    sandbox: _Sandbox | None = getattr(_this_thread, "sandbox", None)
    if sandbox is not None and sandbox.job.claim != job.claim:
        _close_sandbox()
        sandbox = None
    if sandbox is None:
        sandbox = _this_thread.sandbox = _Sandbox(job)
    return sandbox


def _close_sandbox(grace_seconds: float = 0) -> _Exit:
    sandbox: _Sandbox = _this_thread.sandbox
    _this_thread.sandbox = None
    return sandbox.close(grace_seconds)

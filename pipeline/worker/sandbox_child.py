"""The process in which a worker runs users' code. `protocol` describes its messages.

Its arguments are two file descriptors: the pipe to the worker, and a file for a crash's traceback.
"""

import contextlib
import faulthandler
import os
import socket
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from ...storage import StoreError
from ...studies import StudyError
from ...studies.execution import LoadedStudy, Position, Probe, measure_fit, probe
from ...studies.jit import CompilerWatch
from ..errors import LaunchError
from .descendants import kill_descendants
from .events import as_utf8
from .in_process import compute
from .job import JobContext
from .protocol import Answer, Message, Reply, Request

_IDLE_SECONDS = 30  # without a request. It then exits, to free the model's memory
_WATCH_SECONDS = 1  # between checks that the supervisor and the launch are still there
_KILL_ME_FIRST = "1000"  # the highest score for Linux's out-of-memory killer


class _Server:
    """Answers one worker's requests, for one job."""

    def __init__(self, pipe: Connection, context: JobContext) -> None:
        self._pipe = pipe
        self._context = context
        self._sending = threading.Lock()  # the heartbeat's thread sends too

    def serve(self) -> None:
        loaded = self._import_users_code()
        while self._pipe.poll(_IDLE_SECONDS):
            request = self._pipe.recv()
            if isinstance(request, Request):
                self._send(Message.MEASURED, self._measure(loaded, request))
            else:
                self._compute(request)

    def _import_users_code(self) -> LoadedStudy:
        if self._context.job.timeout is not None:
            import scipy.optimize  # noqa: F401  (or a run that polishes would be timed importing it)
        self._send(Message.IMPORTING)
        with CompilerWatch(self._notice).watching():
            loaded = self._context.loaded()
            for code in loaded.code.values():
                code.function()
        for folder in {code.workspace.working_folder for code in loaded.code.values()}:
            if not folder.is_dir():
                self._notice(
                    f"Workers on {socket.gethostname()} have no folder {folder}, so the model runs "
                    "in an empty one there. A relative path in it will fail."
                )
        self._send(Message.IMPORTED)
        return loaded

    def _compute(self, runs: Sequence[Position]) -> None:
        with contextlib.closing(compute(self._context, runs, self._send, alone=True)) as results:
            for finished in results:
                self._send(Message.FINISHED, finished)
                if self._pipe.recv() is not Reply.CONTINUE:
                    return
            self._send(Message.ALL_FINISHED)

    def _measure(self, loaded: LoadedStudy, request: Request) -> Answer:
        loaded.model(request.problem)  # built before STARTED, from which the timeout counts
        self._send(Message.STARTED, [0])
        try:
            with CompilerWatch(self._notice).watching():
                if isinstance(request, Probe):
                    return probe(loaded, request)
                return measure_fit(loaded, request)
        except BaseException as error:  # a model may call sys.exit, too
            return as_utf8(f"the model raised {type(error).__name__}: {error}")

    def _notice(self, text: str) -> None:
        self._send(Message.NOTICE, text)

    def _send(self, message: Message, content: object = None) -> None:
        with self._sending:
            self._pipe.send((message, content))


def _exit_when_unwanted(context: JobContext, supervisor: int) -> None:
    """Exit, even within a run, once the supervisor is gone or the launch has lost the store."""
    while os.getppid() == supervisor:
        time.sleep(_WATCH_SECONDS)
        try:
            context.check_claim()
        except StoreError:
            break
        except OSError:  # a failed read says nothing about the launch
            continue
    kill_descendants()
    os._exit(0)


def _serve_or_refuse(pipe: Connection) -> None:
    try:
        context = JobContext.of(pipe.recv())
        supervisor = os.getppid()
        threading.Thread(
            target=_exit_when_unwanted, args=(context, supervisor), daemon=True
        ).start()
        _Server(pipe, context).serve()
    except LaunchError as error:
        pipe.send((Message.REFUSED, error))
    except (StudyError, StoreError) as error:
        pipe.send((Message.REFUSED, LaunchError(str(error))))
    except (ImportError, AttributeError) as error:
        reason = f"it cannot load the model: {error}. Install what it needs there."
        pipe.send((Message.REFUSED, LaunchError(reason)))


def _show_each_warning_once() -> None:
    """Print one warning for each line of code, however many million times a model raises it.

    Python's own memory of what it has shown is not enough. It tells warnings apart by their text,
    and forgets them whenever the model, or a library in it, enters `catch_warnings`.
    """
    show, shown = warnings.showwarning, set()

    def show_once(message: Any, category: Any, filename: str, lineno: int, *rest: Any) -> None:
        if (category, filename, lineno) not in shown:
            shown.add((category, filename, lineno))
            show(message, category, filename, lineno, *rest)

    warnings.showwarning = show_once  # type: ignore[assignment]


def main() -> None:
    _show_each_warning_once()
    pipe = Connection(int(sys.argv[1]))
    faulthandler.enable(int(sys.argv[2]), all_threads=False)
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text(_KILL_ME_FIRST)
    with contextlib.suppress(EOFError, ConnectionError):  # the worker has gone
        _serve_or_refuse(pipe)

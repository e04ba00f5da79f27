"""The process in which a worker runs users' models. See `sandbox` for the other end."""

import contextlib
import faulthandler
import functools
import os
import socket
import sys
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path

from ...storage import StoreError
from ...studies import StudyError
from ...studies.execution import FitRequest, LoadedStudy, StoredFit, measure_fit
from ...studies.jit import CompilerWatch
from ..errors import LaunchError
from .in_process import Notify, compute
from .job import Job, JobContext
from .warden import end_descendants

_IDLE_SECONDS = 30


def serve(worker: Connection) -> None:
    """Answer each list of runs batch by batch, and wait for "next" before starting another."""
    job: Job = worker.recv()
    context = JobContext.of(job)
    threading.Thread(target=_exit_when_unwanted, args=(context, os.getppid()), daemon=True).start()
    lock = threading.Lock()

    def send(kind: str, content: object = None) -> None:
        with lock:
            worker.send((kind, content))

    if job.timeout is not None:
        import scipy.optimize  # noqa: F401  (so that a polish's import is not on the clock)
    send("importing")
    with CompilerWatch(functools.partial(send, "notice")).watching():
        loaded = context.loaded()
        for code in loaded.code.values():
            code.function()
    for folder in {code.workspace.working_folder for code in loaded.code.values()}:
        if not folder.is_dir():
            notice = (
                f"Workers on {socket.gethostname()} have no folder {folder}, so the model runs in "
                "an empty one there. A relative path in it will fail."
            )
            send("notice", notice)
    send("importing", "done")
    while worker.poll(_IDLE_SECONDS):
        runs = worker.recv()
        if isinstance(runs, FitRequest):
            send("finished", _measured(send, loaded, runs))
            continue
        with contextlib.closing(compute(context, runs, send, alone=True)) as results:
            for finished in results:
                send("finished", finished)
                if worker.recv() != "next":
                    break
            else:
                send("end")


def _measured(send: Notify, loaded: LoadedStudy, request: FitRequest) -> StoredFit | str:
    loaded.model(request.problem)
    send("start", [0])
    try:
        with CompilerWatch(functools.partial(send, "notice")).watching():
            return measure_fit(loaded, request)
    except BaseException as error:
        return f"the model raised {type(error).__name__}: {error}"


def _exit_when_unwanted(context: JobContext, parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
        try:
            context.check_claim()
        except StoreError:
            break
        except OSError:
            continue
    end_descendants()
    os._exit(0)


def main() -> None:
    worker = Connection(int(sys.argv[1]))
    faulthandler.enable(int(sys.argv[2]), all_threads=False)
    with contextlib.suppress(OSError):  # when memory runs out, Linux should choose this process
        Path("/proc/self/oom_score_adj").write_text("1000")
    with contextlib.suppress(EOFError, ConnectionError):
        try:
            serve(worker)
        except (StudyError, StoreError, LaunchError) as error:
            worker.send(("refused", str(error)))
        except (ImportError, AttributeError) as error:
            worker.send(
                ("refused", f"it cannot load the model: {error}. Install what it needs there.")
            )

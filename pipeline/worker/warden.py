"""The parent of a sandbox, which sees to it that no program of a model outlives the model.

It ends them all when the sandbox ends, and when its own standard input closes: the worker is then
gone, or has given up on the run. It passes on the sandbox's exit status as its own.
"""

import contextlib
import ctypes
import os
import resource
import signal
import sys
import threading

import psutil

_SET_CHILD_SUBREAPER = 36  # Linux then hands this process every orphan among its descendants


def end_descendants() -> None:
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            process.kill()


def main() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    sandbox = os.fork()
    if not sandbox:
        os.setpgid(0, 0)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        from . import sandbox_child

        sandbox_child.main()
        return
    for descriptor in sys.argv[1:]:
        os.close(int(descriptor))
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: end_descendants())
    threading.Thread(target=_end_with_worker, daemon=True).start()
    while (ended := os.wait())[0] != sandbox:
        pass
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(sandbox, signal.SIGKILL)
    with contextlib.suppress(ChildProcessError):
        while True:
            end_descendants()
            os.wait()
    _exit_like(os.waitstatus_to_exitcode(ended[1]))


def _end_with_worker() -> None:
    while os.read(0, 1):
        pass
    end_descendants()


def _exit_like(status: int) -> None:
    if status < 0:
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if status != -signal.SIGKILL:
            signal.signal(-status, signal.SIG_DFL)
        os.kill(os.getpid(), -status)
    os._exit(status)

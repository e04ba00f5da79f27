"""The default cluster: a scheduler in this process and worker processes, all on loopback."""

import contextlib
import logging
import os
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from typing import Any

from ..errors import LaunchError
from ..processes import start_module

_MOST_FALSE_STARTS = 5
LOCAL_SETTINGS = {
    # A site's own Dask settings are for its real clusters.
    "distributed.comm.require-encryption": False,
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.worker-ttl": "5 minutes",
    "distributed.scheduler.idle-timeout": None,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
}


class LocalWorkers:
    """Worker processes, each the leader of its own process group, replaced when they die."""

    def __init__(self, count: int, scratch: str) -> None:
        self._scratch, self._address, self._false_starts = scratch, "", 0
        self._processes = [self._start() for _ in range(count)]

    def _start(self) -> "subprocess.Popen[bytes]":
        return start_module(
            "cluster.local_worker",
            self._scratch,
            stdin=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )

    def connect(self, address: str) -> None:
        self._address = address
        for process in self._processes:
            self._tell_address(process)

    def _tell_address(self, process: "subprocess.Popen[bytes]") -> None:
        assert process.stdin is not None
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(f"{self._address}\n".encode())

    def replace_dead(self) -> None:
        for slot, process in enumerate(self._processes):
            if process.poll() is None:
                continue
            self._false_starts += process.returncode == 1  # Python's own failure, not a kill
            if self._false_starts > _MOST_FALSE_STARTS:
                raise LaunchError("The local workers cannot start. Mend the error shown above.")
            _end(process)
            self._processes[slot] = self._start()
            self._tell_address(self._processes[slot])

    def end(self) -> None:
        for process in self._processes:
            _end(process)


def _end(process: "subprocess.Popen[bytes]") -> None:
    assert process.stdin is not None
    if not process.stdin.closed:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        process.stdin.close()


@contextlib.contextmanager
def local_cluster(count: int) -> Iterator[tuple[Any, LocalWorkers]]:
    """A client and its workers. They start first, and import while this process does."""
    with contextlib.ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="lehr-"))
        workers = LocalWorkers(count, scratch)
        stack.callback(workers.end)

        import dask
        import distributed

        stack.enter_context(dask.config.set(LOCAL_SETTINGS))
        stack.enter_context(quiet_dask())
        cluster = distributed.LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=False,
        )
        stack.enter_context(cluster)
        workers.connect(cluster.scheduler_address)
        client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
        stack.callback(workers.end)  # before the scheduler closes, which would wait for them
        yield client, workers


@contextlib.contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs each lost worker with a traceback; lehr says in its own words what matters."""
    import distributed  # noqa: F401  (its import sets the loggers' levels)

    names = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
    loggers = [logging.getLogger(name) for name in names]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)

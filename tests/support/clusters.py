"""Schedulers and workers in processes of their own, on loopback."""

import contextlib
import json
import subprocess
from pathlib import Path

from commands import started, wait_for

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextlib.contextmanager
def scheduler(*flags, env=None):
    file = Path("scheduler.json").resolve()
    arguments = ["scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file, *flags]
    with started("dask", *arguments, stderr=subprocess.DEVNULL, env=env) as process:
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        process.address = json.loads(file.read_text())["address"]
        yield process


def worker(address, env=None, threads=2):
    """It starts in an empty folder, so that it finds nothing by luck."""
    Path("elsewhere").mkdir(exist_ok=True)
    arguments = ["worker", address, *LOOPBACK, "--nthreads", threads, "--no-nanny"]
    return started("dask", *arguments, stderr=subprocess.DEVNULL, cwd="elsewhere", env=env)


def wait_for_worker(address):
    import distributed

    with distributed.Client(address, set_as_default=False) as watcher:
        watcher.wait_for_workers(1, timeout=120)

"""Workers that differ from the driver, and connections that come and go."""

import os
import threading
import time
from pathlib import Path

import distributed
import pytest
import xarray as xr

from clusters import scheduler, wait_for_worker, worker
from commands import COUNTED, calls, lehr, python_study, started, wait_for, write
from lehr.pipeline import launches

pytestmark = pytest.mark.slow

SLOW = f"{COUNTED}\ntime.sleep(0.01)"


def with_startup(code):
    """An environment in which Python first runs this code."""
    write("startup/sitecustomize.py", code)
    return os.environ | {"PYTHONPATH": str(Path("startup").resolve())}


def test_a_worker_on_another_python_is_refused_before_it_gets_any_code():
    with scheduler() as hub, worker(hub.address):
        wait_for_worker(hub.address)
        with distributed.Client(hub.address, set_as_default=False) as client:
            client.run(exec, "import sys; sys.version_info = (3, 99, 0, 'final', 0)")
        said = lehr("run", python_study("pass"), "--scheduler", hub.address, expect=2).stderr
    assert "it has Python 3.99, not" in said
    assert not Path("study.zarr").exists()


def test_a_workers_own_libraries_are_announced_and_recorded():
    older = with_startup(
        """
        import importlib.metadata as m
        real = m.version
        m.version = lambda name: "4.0.0" if name == "cma" else real(name)
        """
    )
    with scheduler() as hub, worker(hub.address, older):
        said = lehr("run", python_study("pass"), "--scheduler", hub.address).stderr
    assert "they have cma 4.0.0, not" in said
    (record,) = launches("study.zarr")[1]
    assert [each["versions"]["cma"] for each in record["workers"]] == ["4.0.0"]
    assert record["versions"]["cma"] != "4.0.0"


# In this worker, writes to the store fail for as long as the file `read-only` exists.
READ_ONLY = """
import errno, os, sys
def hook(event, arguments):
    if event == "os.mkdir" and "study.zarr" in str(arguments[0]) and os.path.exists({!r}):
        raise OSError(errno.EROFS, "Read-only file system")
sys.addaudithook(hook)
"""

# And in this one, it cannot be read for as long as the file `unmounted` exists.
UNMOUNTED = """
import errno, os, sys
def hook(event, arguments):
    if event == "open" and "study.zarr" in str(arguments[0]) and os.path.exists({!r}):
        raise OSError(errno.ESTALE, "Stale file handle")
sys.addaudithook(hook)
"""


@pytest.mark.parametrize("is_mended", [False, True])
def test_a_worker_that_cannot_write_is_tried_again_and_ends_no_launch(is_mended):
    flag = Path(write("read-only", "")).resolve()
    study = python_study(SLOW, replicates=4)
    with scheduler() as hub, worker(hub.address, with_startup(READ_ONLY.format(str(flag))), 1):
        wait_for_worker(hub.address)
        with started("lehr", "run", study, "--scheduler", hub.address) as driver:
            if is_mended:
                wait_for(lambda: "set aside" in driver.stderr.readline() or driver.poll())
                flag.unlink()
                assert driver.wait(120) == 0
            else:
                with worker(hub.address):
                    assert driver.wait(120) == 0
                assert "set aside for now" in driver.stderr.read()
    assert (xr.open_zarr("study.zarr").status == 1).all()


def test_a_worker_that_does_not_see_the_store_for_a_moment_is_tried_again():
    flag = Path("unmounted").resolve()
    study = python_study("pass", replicates=4)
    with scheduler() as hub, worker(hub.address, with_startup(UNMOUNTED.format(str(flag))), 1):
        wait_for_worker(hub.address)
        with started("lehr", "run", study, "--scheduler", hub.address) as driver:
            wait_for(Path("study.zarr/zarr.json").exists)
            flag.touch()
            wait_for(lambda: "set aside" in driver.stderr.readline() or driver.poll() is not None)
            assert driver.poll() is None
            flag.unlink()
            assert driver.wait(120) == 0
    assert (xr.open_zarr("study.zarr").status == 1).all()


def test_measuring_errors_says_that_it_waits_for_workers():
    write("model.py", "def forward(a):\n    return [a - 1, a - 2, a - 4]")
    problem = 'kind = "python"\nfunction = "model.py:forward"\nparameters = { a = [0, 5] }'
    lehr("run", write("study.toml", f"[problem]\n{problem}\ndata = [0, 0, 0]"))
    (fit,) = Path("study.zarr/provenance/fits").iterdir()
    fit.unlink()
    with (
        scheduler() as hub,
        started("lehr", "run", "study.toml", "--scheduler", hub.address) as driver,
    ):
        alarm = threading.Timer(90, driver.kill)
        alarm.start()
        assert any("no workers" in line for line in driver.stderr)
        alarm.cancel()
        with worker(hub.address):
            assert driver.wait(120) == 0
    assert fit.exists()


def test_a_driver_that_was_cut_off_reconnects():
    study = python_study(SLOW, replicates=6)
    with (
        scheduler() as hub,
        worker(hub.address),
        started("lehr", "run", study, "--scheduler", hub.address) as driver,
    ):
        wait_for(calls)
        with distributed.Client(hub.address, set_as_default=False) as client:

            def cut_off(spared, dask_scheduler):
                for name, stream in list(dask_scheduler.client_comms.items()):
                    if name != spared:
                        stream.abort()

            for _ in range(2):
                client.run_on_scheduler(cut_off, client.id)
                time.sleep(1)
        assert driver.wait(120) == 0, driver.stderr.read()
    assert (xr.open_zarr("study.zarr").status == 1).all()

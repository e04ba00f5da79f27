"""A fault that passes costs no result. These tests use only the command line."""

import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import pytest
import xarray as xr

from clusters import scheduler, worker
from commands import (
    BIN,
    COUNTED,
    assert_same_results,
    calls,
    lehr_process,
    python_study,
    started,
    wait_for,
    write,
)

pytestmark = pytest.mark.slow

HELD = f"{COUNTED}\nwhile not os.path.exists(__file__ + '.go'): time.sleep(0.05)"


def test_a_rerun_that_fails_keeps_the_old_results():
    lehr_process("run", python_study("assert not os.path.exists(__file__ + '.down'), 'no licence'"))
    before = xr.open_zarr("study.zarr").load()
    Path("model.py.down").touch()
    said = lehr_process("rerun", "study.zarr", "--where", "case=2", expect=1).stderr
    xr.testing.assert_identical(xr.open_zarr("study.zarr").load(), before)
    assert "earlier results are kept" in said
    assert "no licence" in lehr_process("status", "study.zarr", "--verify").stdout
    Path("model.py.down").unlink()
    assert "Computed 2 runs" in lehr_process("rerun", "study.zarr").stderr
    assert "no licence" not in lehr_process("status", "study.zarr").stdout


def test_an_interrupted_rerun_goes_on():
    body = f"{COUNTED}\nwhile case == 3 and os.path.exists(__file__ + '.hold'): time.sleep(0.05)"
    lehr_process("run", python_study(body, replicates=1))
    Path("model.py.hold").touch()
    again = ["rerun", "study.zarr", "--where", "replicate=0"]
    with started("lehr", *again) as driver:
        wait_for(lambda: calls() > 5 * 60)
        time.sleep(3)
        driver.send_signal(signal.SIGINT)
        driver.wait(30)
    Path("model.py.hold").unlink()
    assert "Computed 1 run " in lehr_process(*again).stderr
    assert "Computed 3 runs" in lehr_process(*again).stderr


def test_jobs_that_end_make_no_run_fail():
    """Dask gives up on a task at its first lost worker here, as it does on one job of many."""
    study = python_study(
        f"{COUNTED}; time.sleep(0.05)", "[1, 2]", 1, solver="max_evaluations = 200"
    )
    env = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    with (
        scheduler(env=env) as hub,
        started("lehr", "run", study, "--scheduler", hub.address) as driver,
    ):
        for _ in range(4):
            with worker(hub.address, threads=1):
                enough = calls() + 45
                wait_for(lambda enough=enough: calls() > enough or driver.poll() is not None)
        with worker(hub.address):
            assert driver.wait(200) == 0


def test_a_late_worker_that_cannot_import_the_model_is_set_aside():
    study = python_study(HELD, replicates=3)
    write(
        "model.py", "import os\nassert 'BROKEN' not in os.environ\n" + Path("model.py").read_text()
    )
    with (
        scheduler() as hub,
        worker(hub.address, threads=1),
        started("lehr", "run", study, "--scheduler", hub.address) as driver,
    ):
        wait_for(calls)
        with worker(hub.address, os.environ | {"BROKEN": "1"}):
            wait_for(lambda: "set aside" in driver.stderr.readline() or driver.poll() is not None)
            Path("model.py.go").touch()
            assert driver.wait(120) == 0
    assert (xr.open_zarr("study.zarr").status == 1).all()


def test_a_missed_read_of_the_claim_ends_nothing():
    with started("lehr", "run", python_study(HELD, "[1]", 1)) as driver:
        wait_for(calls)
        claim = Path("study.zarr/provenance/launches/000001.json")
        claim.rename("away")
        time.sleep(3)
        Path("away").rename(claim)
        Path("model.py.go").touch()
        assert driver.wait(60) == 0
    assert calls() == 60 + 1  # the budget, and the second call at the best point


def test_a_rerun_takes_the_timeout_that_the_study_file_has_now():
    shape = {"factor": "[1]", "replicates": 1, "solver": "max_evaluations = 20"}
    lehr_process("run", python_study("time.sleep(0.1)", top="timeout = 0.3", **shape), expect=1)
    python_study("time.sleep(0.1)", top="timeout = 100", **shape)
    assert "timeout = 100" in lehr_process("rerun", "study.zarr").stderr


@pytest.mark.parametrize(
    "where", ["True", "os.getsid(0) != int(os.environ['SESSION'])"], ids=["driver", "worker"]
)
def test_a_hanging_import_meets_the_timeout(where, monkeypatch):
    monkeypatch.setenv("SESSION", str(os.getsid(0)))
    study = python_study("pass", "[1]", 1, "timeout = 1")
    write(
        "model.py",
        f"import os, time\nif {where}: time.sleep(1000)\n" + Path("model.py").read_text(),
    )
    with started("lehr", "run", study) as driver:
        assert driver.wait(80) == 2
        assert "importing the model took more than" in driver.stderr.read()


def test_a_damaged_or_full_compile_cache_costs_only_time(folder):
    def no_large_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    env = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    text = 'record = "final"\nproblem = "two_wells"\nsolver = "random_search"'
    study = write("s.toml", text)
    said = lehr_process("run", study, "-o", "full.zarr", env=env, preexec_fn=no_large_files).stderr
    assert said.count("cannot be saved") == 1
    lehr_process("run", study, env=env)
    for file in Path("cache").rglob("*.nb[ic]"):
        file.write_bytes(file.read_bytes()[:50])
    assert lehr_process("run", study, "-o", "cut.zarr", env=env).stderr.count("was damaged") == 1
    assert "cache" not in lehr_process("run", study, "-o", "mended.zarr", env=env).stderr
    for store in ("full.zarr", "cut.zarr", "mended.zarr"):
        assert_same_results(store, "s.zarr")


def test_a_reader_that_leaves_fails_no_run_and_output_comes_with_a_failure():
    study = python_study("print('x' * 200); print('mesh', case); assert case != 3", replicates=1)
    command = f"{BIN / 'lehr'} run {study} 2>&1 | head -1; exit ${{PIPESTATUS[0]}}"
    assert subprocess.run(["bash", "-c", command], capture_output=True, timeout=200).returncode == 1
    assert xr.open_zarr("study.zarr").status.values.ravel().tolist() == [1, 1, 2]
    shown = lehr_process("status", "study.zarr").stdout
    assert "| mesh 3" in shown
    assert "mesh 2" not in shown

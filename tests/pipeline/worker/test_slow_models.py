"""Runs that take long: resuming them, showing their progress, and spreading them."""

import re
import signal
import time
from pathlib import Path

import pytest
import xarray as xr

from commands import (
    COUNTED,
    assert_same_results,
    calls,
    lehr,
    lehr_process,
    python_study,
    started,
    status_of,
    wait_for,
)
from lehr.pipeline import dry_run, run
from lehr.storage import Store

slow = pytest.mark.slow


@slow
def test_a_run_that_is_killed_twice_goes_on_where_it_was(client):
    shape = {"factor": "[1]", "replicates": 1, "solver": "max_evaluations = 700"}
    study = python_study(f"{COUNTED}; time.sleep(0.1)", **shape)
    for so_far, number in ((200, signal.SIGKILL), (450, signal.SIGINT)):
        with started("lehr", "run", study) as driver:
            wait_for(lambda so_far=so_far: calls() > so_far)
            shown = lehr("status", "study.zarr").stdout
            driver.send_signal(number)
            driver.wait(30)
        figures = re.search(
            r"1 under way, (\d+) evaluations, best cost \S+, about (\d+) s left", shown
        )
        assert so_far - 100 < int(figures[1]) <= calls()
        assert int(figures[2]) == pytest.approx((700 - int(figures[1])) / 10, rel=0.4)
    assert len(lehr_process("run", study).stderr.splitlines()) < 12
    print(f"{calls() - 700} calls were repeated")
    assert 700 <= calls() <= 920
    assert not list(Path("study.zarr/provenance/journals").iterdir())
    assert_same_results("study.zarr", run(python_study("pass", **shape), "calm.zarr", client))


@slow
def test_the_slow_runs_of_one_block_are_spread(client):
    meeting = """
    if os.path.exists("meet") and case <= 4:
        pathlib.Path(f"here-{case}").touch()
        while len(list(pathlib.Path().glob("here-*"))) < 4:
            time.sleep(0.05)
    """
    study = python_study(meeting, "{start = 1, stop = 1024, count = 1024}", 1, 'record = "final"')
    before = run(study, "study.zarr", client).load()
    assert Store.open("study.zarr").layout.block[0] >= 4
    Path("meet").touch()
    lehr_process("rerun", "study.zarr", "--where", "case=1,2,3,4", "--workers", 4, "--timeout", 90)
    assert_same_results("study.zarr", before)
    assert not status_of("study.zarr")["setbacks"]


@slow
def test_an_adaptive_cluster_grows_to_its_limit_and_shrinks():
    import distributed

    waiting = f"{COUNTED}; time.sleep(0.02 * (not os.path.exists('hurry')))"
    study = python_study(waiting, replicates=100, solver="max_evaluations = 25")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:
        cluster.adapt(minimum=0, maximum=8, interval="0.5s")
        with started("lehr", "run", study, "--scheduler", cluster.scheduler_address) as driver:
            wait_for(lambda: len(cluster.scheduler.workers) == 8)
            Path("hurry").touch()
            assert driver.wait(200) == 0
        wait_for(lambda: not cluster.scheduler.workers)


def test_the_estimate_times_the_model_and_writes_nothing():
    study = python_study(f"{COUNTED}; time.sleep(0.05)", solver="")
    timing = dry_run(study, "study.zarr", estimate=True).timing
    assert calls() <= 12
    assert timing.call_seconds >= 0.05
    assert 80_000 < timing.evaluations < 150_000
    said = lehr("run", study, "--dry-run", "--estimate", "--workers", 4).stdout
    assert re.search(r"On 4 workers, the study takes about \S+ h", said)
    assert not Path("study.zarr").exists()


@slow
def test_seconds_include_subprocesses_and_the_users_threads_are_kept(monkeypatch):
    body = """
    import subprocess, sys
    assert (os.environ["OMP_NUM_THREADS"], os.environ.get("OPENBLAS_NUM_THREADS")) == ("3", None)
    subprocess.run([sys.executable, "-c", "import time\\nwhile time.process_time() < 0.3: pass"])
    """
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    lehr_process("run", python_study(body, "[1]", 1, solver="max_evaluations = 4"))
    assert xr.open_zarr("study.zarr").seconds.min() >= 1.2


@slow
def test_the_first_failure_is_printed_while_others_run():
    body = "assert case != 1, 'no licence'\nwhile not os.path.exists('go'): time.sleep(0.05)"
    with started("lehr", "run", python_study(body, replicates=1)) as driver:
        wait_for(lambda: "no licence" in driver.stderr.readline())
        time.sleep(0.5)
        assert driver.poll() is None

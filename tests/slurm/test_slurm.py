"""Real SLURM jobs, through dask-jobqueue. `make test-slurm` starts the SLURM that this needs."""

import concurrent.futures
import os
import subprocess
from pathlib import Path

import distributed
import pytest

from commands import COUNTED, assert_same_results, calls, python_study, wait_for
from lehr.pipeline import run

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif("SLURM_CONF_OF_TEST" not in os.environ, reason="`make test-slurm` runs it"),
    pytest.mark.filterwarnings("default"),
]


def jobs(*states):
    command = ["squeue", "--noheader", "--format=%i", f"--states={','.join(states)}"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def test_runs_outlast_cancelled_and_expired_jobs():
    from dask_jobqueue import SLURMCluster

    # A job lasts a minute and a half at most, and a run needs longer.
    shape = {"factor": "[1, 2]", "replicates": 2, "solver": "max_evaluations = 300"}
    calm = run(python_study("pass", **shape), "calm.zarr")
    study = python_study(f"{COUNTED}; time.sleep(0.5)", **shape)
    cluster = SLURMCluster(
        cores=2,
        processes=1,
        memory="4GB",
        walltime="00:01:00",
        scheduler_options={"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=[
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        ],
        log_directory=str(Path("logs").resolve()),
    )
    with (
        concurrent.futures.ThreadPoolExecutor() as pool,
        cluster,
        distributed.Client(cluster) as client,
    ):
        cluster.adapt(minimum_jobs=0, maximum_jobs=2)
        launch = pool.submit(run, study, "study.zarr", client)
        wait_for(lambda: calls() > 60 and len(jobs("RUNNING")) == 2)
        subprocess.run(["scancel", jobs("RUNNING")[0]], check=True)
        assert (launch.result(timeout=900).status == 1).all()
        wait_for(lambda: not jobs("RUNNING", "PENDING"))
    expired, cancelled = len(jobs("TIMEOUT")), len(jobs("CANCELLED"))
    print(f"{expired} jobs expired, {cancelled} cancelled; {calls() - 1200} calls repeated")
    assert expired >= 2
    assert calls() < 1200 + 40 * (expired + cancelled)
    assert_same_results("study.zarr", calm)

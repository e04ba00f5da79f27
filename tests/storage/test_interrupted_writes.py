"""Stop a launch at each of its file operations in turn, and check the store that it leaves.

The worker is a thread of this process, so that one counter sees the driver's files and its own.
"""

import errno
import itertools
import os
import shutil
from pathlib import Path

import distributed
import pytest
import xarray as xr

from commands import values
from lehr.pipeline import LaunchError, rerun, run, status
from lehr.storage.folder import Folder
from lehr.studies import Study

FIRST = Study(solver={"max_levels": 2}, factors={"step_size": [0.1, 0.2]}, record="final")
WIDER = FIRST.replace(factors={"step_size": [0.1, 0.2], "columns": [4, 5]})
STEPS = {
    "creating": (False, lambda client: run(FIRST, "s", client, progress=False)),
    "extending": (True, lambda client: run(WIDER, "s", client, progress=False)),
    "rerunning": (True, lambda client: rerun("s", {"step_size": 0.2}, client, progress=False)),
}


@pytest.fixture(scope="module")
def threads():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            processes=False, n_workers=1, threads_per_worker=1, **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def fail_files(patch, is_failing, code):
    """Make the operations that change a store fail; `is_failing` gets each one's number."""
    counter = itertools.count()

    def guarded(operation):
        def call(*arguments):
            # Progress is written by the clock, and a launch rightly goes on without it.
            if "progress.json" not in str(arguments[-1]) and is_failing(next(counter)):
                raise OSError(code, os.strerror(code))
            return operation(*arguments)

        return call

    for owner, name in ((Path, "replace"), (Folder, "duplicate"), (Folder, "delete")):
        patch.setattr(owner, name, guarded(getattr(owner, name)))
    return counter


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.slow
def test_every_stopping_point_leaves_whole_runs_and_resumes(threads, monkeypatch, step):
    has_store, action = STEPS[step]
    if has_store:
        run(FIRST, "before", threads)

    def reset():
        shutil.rmtree("s", ignore_errors=True)
        if has_store:
            shutil.copytree("before", "s")

    reset()
    with monkeypatch.context() as patch:
        counter = fail_files(patch, lambda number: False, errno.ENOSPC)
        expected = values(action(threads))
    operations = next(counter) - 1  # the last one only ends the launch's record
    assert operations > 10
    for stop in range(0, operations, 1 if operations < 30 else 3):
        reset()
        with monkeypatch.context() as patch:
            fail_files(patch, lambda number, stop=stop: number >= stop, errno.ENOSPC)
            with pytest.raises(LaunchError, match="is full"):
                action(threads)
        if Path("s/zarr.json").exists():
            assert status("s", verify=True).damage == []
            left = values("s")
            whole = expected if "columns" in left.dims or step != "extending" else values("before")
            # A fit may be lacking until a launch ends. A done run's values may not.
            fits = [name for name in whole if "replicate" not in whole[name].dims]
            left = left.assign(left[fits].fillna(whole[fits]))
            xr.testing.assert_equal(left.where(left.status == 1), whole.where(left.status == 1))
        xr.testing.assert_equal(values(action(threads)), expected)


def test_passing_errors_in_a_worker_are_retried(threads, monkeypatch):
    expected = values(run(FIRST, "s", threads))
    fail_files(monkeypatch, lambda number: number in (2, 9, 16, 23), errno.EIO)
    xr.testing.assert_equal(values(rerun("s", {"replicate": 0}, threads)), expected)


def test_a_writer_that_was_given_up_for_lost_cannot_overwrite_its_replacement():
    store = Folder("s")
    with store.fenced_writer("block") as stale:
        with store.fenced_writer("block") as fresh:
            fresh("chunk", b"new")
        with pytest.raises(FileNotFoundError):
            stale("chunk", b"old")
    assert store.read("chunk") == b"new"

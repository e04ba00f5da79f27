"""File systems that remember "no such file", lack locks and links, or are written while read."""

import contextlib
import os
import shutil
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest

from commands import assert_same_results, has_done_runs, lehr_process, python_study, wait_for, write
from lehr.pipeline import run
from lehr.pipeline.presentation.summary import with_scalars_loaded
from lehr.storage import Claim, claiming, latest_launch, locate, open_results

pytestmark = pytest.mark.slow


@pytest.fixture
def mounts(folder):
    """Two views of one folder, each with a memory of its own, as two NFS clients have."""
    if not shutil.which("bindfs"):
        pytest.skip("bindfs is not installed")
    (folder / "server").mkdir()
    with contextlib.ExitStack() as stack:
        for view in (views := [folder / "one", folder / "two"]):
            view.mkdir()
            options = "negative_timeout=60,attr_timeout=0"
            if subprocess.run(
                ["bindfs", "--no-allow-other", "-o", options, folder / "server", view]
            ).returncode:
                pytest.skip("FUSE cannot mount here")
            stack.callback(subprocess.run, ["fusermount", "-uz", view])
        yield views


def test_a_file_that_was_missing_is_seen_once_another_machine_writes_it(mounts):
    here, there = (locate(view / "s.zarr") for view in mounts)
    here.write("first", b"")
    for key in ("beside", "deep/in/a/new/folder"):
        assert here.read(key) is None
        there.write(key, b"content")
        assert not (here.root / key).exists()  # the mount does remember
        assert here.read(key) == b"content"


def test_a_worker_sees_the_next_launch(mounts):
    driver, worker = (locate(view / "s.zarr") for view in mounts)
    for number in (1, 2):
        with claiming(driver, latest_launch(driver), {}) as claim:
            assert claim == Claim(number, claim.token)
            assert claim.is_visible(worker)
            claim.check(worker)


def test_launches_from_two_machines_in_turn(client, mounts):
    for replicates, view in zip((1, 2, 3), mounts * 2, strict=False):
        study = write("s.toml", f"replicates = {replicates}\n[factors]\nmax_levels = [2, 3]")
        assert "0 pending" in lehr_process("run", study, "-o", view / "s.zarr").stderr
    assert_same_results("server/s.zarr", run(study, "calm.zarr", client))


WITHOUT_LOCKS_OR_LINKS = """
import errno, fcntl, os

def refusing(real, code, path_of):
    def call(first, *others):
        if "shared" in path_of(first):
            raise OSError(code, os.strerror(code))
        return real(first, *others)
    return call

def opened(file):
    return os.readlink(f"/proc/self/fd/{file if isinstance(file, int) else file.fileno()}")

fcntl.flock = refusing(fcntl.flock, errno.ENOLCK, opened)
os.link = refusing(os.link, errno.ENOTSUP, str)
"""


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="it needs Linux")
def test_no_flock_and_no_link(client, folder):
    write("site/sitecustomize.py", WITHOUT_LOCKS_OR_LINKS)
    (folder / "tmp").mkdir()
    names = {"PYTHONPATH": "site", "NUMBA_CACHE_DIR": "shared/cache", "TMPDIR": "tmp"}
    env = os.environ | {name: str(folder / path) for name, path in names.items()}
    text = '[problem]\nkind = "two_wells"\n[solver]\nkind = "random_search"\n'
    for study in (text, text + "[factors]\nmax_evaluations = [100_000, 10]"):
        said = lehr_process("run", write("s.toml", study), "-o", "shared/s.zarr", env=env).stderr
        assert said.count("cannot be written or locked") == 1
    assert_same_results("shared/s.zarr", run("s.toml", "calm.zarr", client))


def test_a_live_reader_never_sees_done_beside_nan(client):
    study = python_study("time.sleep(0.001)", replicates=60)
    launch = threading.Thread(target=run, args=(study, "study.zarr", client))
    launch.start()
    wait_for(lambda: has_done_runs("study.zarr"))
    seen = set()
    while launch.is_alive():
        results = with_scalars_loaded(open_results("study.zarr"))
        is_done = results.status.values == 1
        assert np.isfinite(results.cost.values[is_done]).all()
        seen.add(int(is_done.sum()))
    assert len(seen) > 1

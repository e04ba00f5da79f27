"""Run the `lehr` command as a user does, and compare stores."""

import contextlib
import functools
import gc
import io
import json
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import xarray as xr

from lehr.pipeline.cli.entry import exit_status

BIN = Path(sys.executable).parent
CLEAN_UP = contextlib.ExitStack()
# By default an idle cluster spends a fifth of a core on watching itself.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "2s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
}
RARE_COLLECTIONS = 50_000  # allocations between collections, as in lehr's own processes


def lehr(*arguments, expect=0):
    """The command in this process, on the shared workers: a new process costs seconds."""
    arguments = list(map(str, arguments))
    places = {"--workers", "--scheduler", "--scheduler-file"}
    if arguments[0] in ("run", "rerun", "thesis") and not places & set(arguments):
        arguments += ["--scheduler", shared_client().scheduler.address]
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = exit_status(arguments)
    return _checked(
        subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue()), expect
    )


def lehr_process(*arguments, expect=0, **options):
    """The installed command, with its own local cluster."""
    command = [BIN / "lehr", *map(str, arguments)]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    return _checked(ended, expect)


def _checked(ended, expect):
    ended.output = ended.stdout + ended.stderr
    assert ended.returncode == expect, ended.output
    assert "Traceback" not in ended.stderr
    return ended


@functools.cache
def shared_client():
    """Two real worker processes, on loopback, until the tests end."""
    import dask
    import distributed

    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with dask.config.set(QUIET):
        cluster = CLEAN_UP.enter_context(
            distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options)
        )
    client = CLEAN_UP.enter_context(distributed.Client(cluster, set_as_default=False))
    client.run(gc.set_threshold, RARE_COLLECTIONS)
    return client


@contextlib.contextmanager
def started(program, *arguments, **options):
    """A process in the background, ended with its children if the test leaves it running."""
    command = [BIN / program, *map(str, arguments)]
    options = {"stderr": subprocess.PIPE, "text": True} | options
    with psutil.Popen(command, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                for member in [*process.children(recursive=True), process]:
                    member.kill()


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(textwrap.dedent(text))
    return name


def status_of(store, *flags, expect=0):
    return json.loads(lehr("status", store, "--json", *flags, expect=expect).stdout)


def has_done_runs(store):
    return any(Path(store, "provenance/blocks").glob("*.json"))


def values(store):
    """What a store holds, with nothing that depends on timing or on the order of extensions."""
    results = store if isinstance(store, xr.Dataset) else xr.open_zarr(store, chunks=None)
    results = results.drop_vars("seconds").compute()
    results = results.sortby([dim for dim in results.status.dims if dim != "replicate"])
    return results.transpose(*sorted(results.dims))


def assert_same_results(first, second):
    xr.testing.assert_equal(values(first), values(second))


def files_of(store):
    return {path: path.read_bytes() for path in Path(store).rglob("*") if path.is_file()}


def python_study(body, factor="[1, 2, 3]", replicates=2, top="", solver="max_evaluations = 60"):
    """A study whose model runs `body` first, with its argument `case` as the factor."""
    indented = textwrap.indent(textwrap.dedent(body), "    ")
    Path("model.py").write_text(
        "import ctypes, os, pathlib, signal, time\n"
        f"def forward(weights, case):\n{indented}\n"
        "    return float(((weights - case / 10) ** 2).sum())\n"
    )
    Path("study.toml").write_text(
        f"replicates = {replicates}\n{top}\n"
        '[problem]\nkind = "python"\nfunction = "model.py:forward"\nlower = [-1, -1]\nupper = 1\n'
        f"[solver]\n{solver}\n[factors]\ncase = {factor}\n"
    )
    return "study.toml"


COUNTED = "open(pathlib.Path(__file__).with_name('calls'), 'a').write('.')"


def calls():
    """How often a model that runs COUNTED has been called."""
    return Path("calls").stat().st_size if Path("calls").exists() else 0

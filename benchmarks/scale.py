"""Time and memory at ten times the runs, the levels and the parameters, and at ten million runs."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.sparse
from measuring import LEHR, Row, Usage, at_most, print_table, process, timed

from lehr.pipeline import run
from lehr.pipeline.api import run_pending
from lehr.pipeline.cluster.connection import connect
from lehr.pipeline.options import Options
from lehr.storage import Store
from lehr.storage.chunks import encode
from lehr.studies import Study, catalog

GROWN = """
replicates = {replicates}
[problem]
columns = {columns}
[solver]
schedule = "fixed"
acceptance_tolerance = 0
cooling_rate = 0.99
max_levels = {levels}
[factors]
step_size = {{start = 0.01, stop = 0.1, count = 64}}
"""
SHORT = """
record = "final"
replicates = {replicates}
[solver]
max_levels = 2
[factors]
step_size = {{start = 0.01, stop = 0.1, count = 100}}
"""
SPARSE = """
replicates = 2
[problem]
kind = "linear"
matrix = "matrix.npz"
data = "data.npy"
[solver]
preset = "robust"
max_evaluations = 20_000_000
"""


def launch(text: str) -> Usage:
    shutil.rmtree("study.zarr", ignore_errors=True)
    Path("study.toml").write_text(text)
    return process(LEHR, "run", "study.toml", "--workers", 2)


def described(usage: Usage) -> str:
    return (
        f"{usage.seconds:.1f} s, driver {usage.driver_mb:.0f} MB, worker {usage.worker_mb:.0f} MB"
    )


def tenfold() -> Iterator[Row]:
    base = {"replicates": 100, "levels": 100, "columns": 5}
    launch(GROWN.format(**base | {"replicates": 1}))
    yield Row("6,400 runs of 100 levels and 25 parameters", described(launch(GROWN.format(**base))))
    for key, name in (("replicates", "runs"), ("levels", "levels"), ("columns", "parameters")):
        yield Row(
            f"Ten times the {name}", described(launch(GROWN.format(**base | {key: 10 * base[key]})))
        )


def ten_million() -> Iterator[Row]:
    launch(SHORT.format(replicates=1))
    small, large = (launch(SHORT.format(replicates=count)) for count in (10_000, 100_000))
    detail = f"{large.seconds:.0f} s against {small.seconds:.0f} s"
    yield at_most(
        "Ten million short runs against a million",
        large.seconds / small.seconds,
        11,
        "times",
        detail,
    )
    yield at_most("The driver, on ten million runs", large.driver_mb, 500, "MB")
    yield Row("`lehr status` on them", f"{process(LEHR, 'status', 'study.zarr').seconds:.1f} s")


def large_inputs_and_reports() -> Iterator[Row]:
    matrix = scipy.sparse.random_array((100_000, 10_000), density=1e-3, format="csr", rng=0)
    scipy.sparse.save_npz("matrix.npz", matrix)
    np.save("data.npy", matrix @ np.random.default_rng(0).random(10_000))
    yield at_most(
        "A worker, on a 100,000 x 10,000 sparse matrix", launch(SPARSE).worker_mb, 1000, "MB"
    )

    text, memory = catalog.path_of("factorial").read_text(), []
    for replicates in (30, 300):
        launch(text.replace("replicates = 30", f'replicates = {replicates}\nrecord = "scalars"'))
        memory.append(process(LEHR, "report", "study.zarr").driver_mb)
    yield Row(
        "The report of `factorial`, with 30 and 300 replicates",
        "{:.0f} MB and {:.0f} MB".format(*memory),
    )


def overheads() -> Iterator[Row]:
    """What bounds the workers that one driver and one store can feed."""
    study = Study(solver={"max_evaluations": 1}, record="final")
    run(study, "tasks.zarr", workers=1, progress=False)  # so that each block holds one run
    with connect(Options(workers=2), 2) as cluster:
        options = Options(client=cluster, progress=False)
        run_pending(study.replace(replicates=100), "tasks.zarr", options)
        started = time.process_time()
        run_pending(study.replace(replicates=2100), "tasks.zarr", options)
        seconds = (time.process_time() - started) / 2000
    yield Row("CPU time of the driver and the scheduler, a task", f"{seconds * 1e3:.1f} ms")

    location, chunk = Store.open("tasks.zarr").location, np.random.default_rng(0).random(2**17)
    with location.fenced_writer("timing") as write:
        for name, values in (("one number", chunk[:1]), ("1 MB", chunk)):
            seconds, _ = timed(
                lambda v=values: [write(f"timing/{k}", encode(v)) for k in range(200)]
            )
            yield Row(f"Writing a chunk of {name}", f"{seconds / 200 * 1e3:.2f} ms")


if __name__ == "__main__":
    print_table(row for part in (tenfold, large_inputs_and_reports, overheads) for row in part())

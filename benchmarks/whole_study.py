"""A whole study: against xyzpy, against the kernel alone, and on one worker against two."""

import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from kernel import distinct_pairs
from measuring import LEHR, Row, at_least, at_most, check_same_cost, print_table, process, timed

from lehr.pipeline.api import run_pending
from lehr.pipeline.cluster.connection import connect
from lehr.pipeline.options import Options
from lehr.studies import Study

PEER = Path(__file__).resolve().with_name("xyzpy_peer.py")
STUDY = """
record = "scalars"
replicates = {replicates}
[factors]
step_size = [0.005, 0.01, 0.02, 0.05, 0.1]
start_weight = [0, 0.04, 0.08, 0.8, 1.6, 4, 8]
ratio_tolerance = [0.015, 0.03, 0.05]
"""


def after_start_up(study: Study, workers: int) -> tuple[float, float]:
    """Seconds for a study on a cluster that is already warm, and its runs' total CPU seconds."""
    with connect(Options(workers=workers), workers) as cluster:
        options = Options(client=cluster, progress=False)
        run_pending(study.replace(replicates=20), "warm.zarr", options)
        seconds, _ = timed(lambda: run_pending(study, "timed.zarr", options))
    kernel_seconds = float(xr.open_zarr("timed.zarr").seconds.sum())
    for store in ("warm.zarr", "timed.zarr"):
        shutil.rmtree(store)
    return seconds, kernel_seconds


def rows() -> Iterator[Row]:
    np.savez("pairs.npz", **dict(zip(("columns", "data"), distinct_pairs(), strict=True)))
    for replicates in (1, 180):  # the first pass warms both caches
        Path("sweep.toml").write_text(STUDY.format(replicates=replicates))
        ours = process(
            LEHR, "run", "sweep.toml", "-o", f"{replicates}.zarr", "--workers", 2
        ).seconds
        theirs = process(sys.executable, PEER, "sweep.toml", "pairs.npz", "peer.zarr").seconds
    check_same_cost(*(float(xr.open_zarr(name).cost.mean()) for name in ("180.zarr", "peer.zarr")))
    study = Study.from_file("sweep.toml")
    detail = f"{study.runs / ours:,.0f} runs a second against {study.runs / theirs:,.0f}"
    yield at_least("Whole `lehr run` of 18,900 runs, against xyzpy", theirs / ours, 14, detail)

    full = study.replace(record="full")
    two, kernel = after_start_up(full, 2)
    detail = f"{two:.2f} s against {kernel / 2:.2f} s"
    yield at_most(
        'The same with `record = "full"`, start-up aside, against kernel time',
        2 * two / kernel,
        1.4,
        "times",
        detail,
    )

    one, two = (after_start_up(study, workers)[0] for workers in (1, 2))
    yield at_least(
        "2 workers against 1, start-up aside", one / two, 1.8, f"{two:.2f} s against {one:.2f} s"
    )
    alone = process(LEHR, "run", "sweep.toml", "-o", "alone.zarr", "--workers", 1).seconds
    yield at_least(
        "2 workers against 1, whole process",
        alone / ours,
        1.8,
        f"{ours:.2f} s against {alone:.2f} s",
    )


if __name__ == "__main__":
    print_table(rows())

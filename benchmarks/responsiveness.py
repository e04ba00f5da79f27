"""Waiting times and memory that a user notices."""

import os
from collections.abc import Iterator
from pathlib import Path

import xarray as xr
from measuring import LEHR, Row, at_most, print_table, process, timed


def quickest(*arguments: object, expect: int = 0) -> float:
    return min(process(LEHR, *arguments, expect=expect).seconds for _ in range(3))


def rows() -> Iterator[Row]:
    yield at_most("`lehr --help`", quickest("--help"), 0.5, "s")
    Path("typo.toml").write_text("[solver]\nstep_sise = 1\n")
    yield at_most("A study-file error", quickest("run", "typo.toml", expect=2), 1.5, "s")

    for name in ("factorial", "peaks-posterior"):
        empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(Path(f"{name}-cache").resolve())}
        cold, warm = (
            process(LEHR, "run", name, "-o", f"{name}-{k}", env=empty_cache) for k in "ab"
        )
        detail = f"{cold.seconds:.1f} s against {warm.seconds:.1f} s"
        yield at_most(
            f"Compiling, on a first run of `{name}`", cold.seconds - warm.seconds, 20, "s", detail
        )
        if name == "factorial":
            yield at_most("A worker on `factorial`, while compiling", cold.worker_mb, 500, "MB")

    results = xr.open_zarr("factorial-b")
    traces = results[[name for name in results if name.startswith("trace_")]]
    cell = {"step_size": 0.05, "start_weight": 0.8, "ratio_tolerance": 0.03}
    cell |= {"schedule": "equilibrium", "precision": "float64"}
    yield at_most(
        "Loading every trace of one cell in xarray", timed(traces.sel(cell).load)[0], 1, "s"
    )

    report = process(LEHR, "report", "factorial-b", "-o", "report.html")
    yield at_most("The report of `factorial`: time", report.seconds, 20, "s")
    yield at_most("The report of `factorial`: memory", report.driver_mb, 1000, "MB")
    yield at_most(
        "The report of `factorial`: size", Path("report.html").stat().st_size / 1e6, 5, "MB"
    )
    yield at_most("`lehr thesis`", process(LEHR, "thesis").seconds, 60, "s")


if __name__ == "__main__":
    print_table(rows())

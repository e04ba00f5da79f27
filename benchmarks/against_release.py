"""A first small fit, and the robust preset on the slab, beside the same work in lehr 0.1.0.

That release is installed from git into `build/release`, with this environment's libraries.
"""

import os
import shutil
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from measuring import LEHR, Row, at_most, print_table, process

ROOT, RELEASE = Path(__file__).resolve().parents[1], "88188e3"
LOAD = """
import sys, time, dask.array, xarray, zarr
started = time.perf_counter()
xarray.open_zarr(sys.argv[1]).load()
print(time.perf_counter() - started)
"""
SLAB = """
import sys, xarray
results = xarray.open_zarr(sys.argv[1], chunks=None)
is_near = abs(results.trace_weights - results.true_weights).max("parameter") < 1e-3
assert abs(results.weights - results.true_weights).max() < 1e-3
share = results.trace_evaluations.where(is_near).min("level") / results.evaluations
print(float((results.seconds * share).mean()))
"""


def released_command() -> Path:
    home = ROOT / "build" / "release"
    if not (home / "bin/lehr").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        source = f"git+{ROOT.as_uri()}@{RELEASE}"
        pins = subprocess.check_output(
            [sys.executable, "-m", "pip", "freeze", "--exclude-editable"]
        )
        (home / "pins.txt").write_bytes(pins)
        install = [
            home / "bin/pip",
            "install",
            "--quiet",
            "--constraint",
            home / "pins.txt",
            source,
        ]
        subprocess.run(install, check=True)
    return home / "bin/lehr"


def printed(program: str, store: str) -> float:
    return float(subprocess.check_output([sys.executable, "-c", program, store]))


def compared(work: str, ours: list[float], theirs: list[float], target: float) -> Row:
    now, before = statistics.median(ours), statistics.median(theirs)
    return at_most(
        work, now / before, target, "of 0.1.0's time", f"{now:.3g} s against {before:.3g} s"
    )


def rows() -> Iterator[Row]:
    commands = {"now": LEHR, "before": released_command()}
    process(
        commands["before"], "init", "formula"
    )  # 15 short runs of the robust preset and a polish
    Path("slab.toml").write_text('replicates = 10\n[solver]\npreset = "robust"')

    def launch(name: str, study: str) -> float:
        shutil.rmtree(f"{name}.zarr", ignore_errors=True)
        cache = os.environ | {"NUMBA_CACHE_DIR": str(Path(f"{name}-cache").resolve())}
        return process(commands[name], "run", study, "-o", f"{name}.zarr", env=cache).seconds

    def cold(name: str) -> float:
        shutil.rmtree(f"{name}-cache", ignore_errors=True)
        return launch(name, "formula.toml")

    def slab(name: str) -> float:
        launch(name, "slab.toml")
        return printed(SLAB, f"{name}.zarr")

    for work, measure, times, target in (
        ("A first fit of 15 short runs, with nothing compiled", cold, 3, 0.6),
        ("The same, compiled", lambda name: launch(name, "formula.toml"), 5, 0.6),
        ("Loading all of its store in xarray", lambda name: printed(LOAD, f"{name}.zarr"), 3, 0.25),
        ("`robust` on the slab, to every box within 0.001", slab, 1, 1 / 3),
    ):
        ours, theirs = zip(
            *([measure(name) for name in commands] for _ in range(times)), strict=True
        )
        yield compared(work, list(ours), list(theirs), round(target, 3))


if __name__ == "__main__":
    print_table(rows())

"""One small fit as a whole command, beside a script that makes the same fit with lmfit."""

import os
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from fits import LOOP, STUDY, X, decay
from measuring import LEHR, Row, print_table, process

REPEATS = 5


def rows() -> Iterator[Row]:
    Path("data").mkdir()
    table = np.column_stack([X, decay(np.random.default_rng(0))])
    np.savetxt("data/only.csv", table, delimiter=",", header="x,y", comments="")
    Path("first.toml").write_text(STUDY + "agreement = 4")
    own_cache = os.environ | {"NUMBA_CACHE_DIR": str(Path("first-cache").resolve())}
    cold, *warm = (
        process(LEHR, "run", "first.toml", "-o", f"first{repeat}.zarr", env=own_cache).seconds
        for repeat in range(REPEATS + 1)
    )
    theirs = statistics.median(process(sys.executable, "-c", LOOP).seconds for _ in range(REPEATS))
    costs = xr.open_zarr("first0.zarr").best_cost.values.ravel()
    np.testing.assert_allclose(costs, np.load("lmfit.npy"), rtol=1e-6)
    for work, ours in (("with nothing compiled", cold), ("compiled", statistics.median(warm))):
        detail = f"{ours:.1f} s against {theirs:.1f}"
        yield Row(f"One small fit, {work}", f"{ours / theirs:.3g} times lmfit's time ({detail})")


if __name__ == "__main__":
    print_table(rows())

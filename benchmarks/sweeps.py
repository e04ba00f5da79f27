"""100,000 runs of a trivial simulation, as whole commands, against xyzpy on two workers."""

import sys
from collections.abc import Iterator
from pathlib import Path

import xarray as xr
from measuring import LEHR, Row, at_least, print_table, process

FUNCTION = """
def simulate(a, b, c):
    return {"total": a + b + c, "product": a * b * c, "ratio": a / (1 + b + c)}

def as_tuple(a, b, c):
    return tuple(simulate(a, b, c).values())
"""
STUDY = """
[problem]
kind = "simulation"
function = "trivial.py:simulate"
[factors]
a = { start = 0, stop = 99, count = 100 }
b = { start = 0, stop = 99, count = 100 }
c = { start = 0, stop = 9, count = 10 }
"""
PEER = """
import xyzpy
from trivial import as_tuple

if __name__ == "__main__":
    runner = xyzpy.Runner(as_tuple, var_names=["total", "product", "ratio"])
    combinations = {"a": range(100), "b": range(100), "c": range(10)}
    runner.run_combos(combinations, num_workers=2, verbosity=0).to_zarr("peer.zarr")
"""


def rows() -> Iterator[Row]:
    for name, text in {"trivial.py": FUNCTION, "sweep.toml": STUDY, "peer.py": PEER}.items():
        Path(name).write_text(text)
    ours = process(LEHR, "run", "sweep.toml", "--workers", 2).seconds
    theirs = process(sys.executable, "peer.py").seconds
    peer = xr.open_zarr("peer.zarr")
    xr.testing.assert_equal(xr.open_zarr("sweep.zarr")[list(peer)].squeeze(drop=True), peer)
    detail = f"{ours:.1f} s against {theirs:.1f}"
    yield at_least("100,000 runs of a simulation, against xyzpy", theirs / ours, 5, detail)


if __name__ == "__main__":
    print_table(rows())

"""Kill the driver or a worker 100 times, at random moments, and compare with a calm store."""

import collections
import contextlib
import random
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import psutil
import xarray as xr
from measuring import LEHR, Row, print_table, process

from lehr.pipeline import status

KILLS = 100
FIRST = "replicates = 150\n[factors]\nstep_size = [0.02, 0.05, 0.1]\n"
WIDER = FIRST.replace("150", "200") + "start_weight = [1, 2]\n"
STEPS = {
    "creating": ["run", "first.toml", "-o", "soaked.zarr"],
    "extending": ["run", "wider.toml", "-o", "soaked.zarr"],
    "rerunning": ["rerun", "soaked.zarr", "--where", "step_size=0.02"],
}


def kill_once(arguments: list[str], chance: random.Random, longest: float) -> str | None:
    """Returns who was killed, or None if the command finished first."""
    driver = psutil.Popen([LEHR, *arguments], stderr=subprocess.DEVNULL)
    time.sleep(chance.uniform(0.2, 1) * longest)
    victim = None
    with contextlib.suppress(psutil.NoSuchProcess):
        if driver.poll() is None:
            target = chance.choice([driver, driver, *driver.children()])
            target.kill()
            victim = "driver" if target is driver else "worker"
    if driver.wait() != 0 and victim != "driver":
        raise SystemExit(f"lehr {' '.join(arguments)} did not survive the loss of a worker.")
    return victim


def check_done_runs(calm: xr.Dataset) -> None:
    if not Path("soaked.zarr/zarr.json").exists():
        return
    found = status("soaked.zarr", verify=True)
    assert not found.damage
    assert not found.failed
    soaked = xr.open_zarr("soaked.zarr").drop_vars("seconds").compute()
    if "start_weight" not in soaked.dims:
        calm = calm.sel(start_weight=1, replicate=soaked.replicate, drop=True)
    xr.testing.assert_equal(soaked.where(soaked.status == 1), calm.where(soaked.status == 1))


def rows() -> Iterator[Row]:
    Path("first.toml").write_text(FIRST)
    Path("wider.toml").write_text(WIDER)
    process(LEHR, "run", "first.toml")
    longest = process(LEHR, "run", "wider.toml", "-o", "calm.zarr").seconds
    calm = xr.open_zarr("calm.zarr").drop_vars("seconds").compute()
    chance, kills = random.Random(0), collections.Counter[str]()
    while kills.total() < KILLS:
        shutil.rmtree("soaked.zarr", ignore_errors=True)
        for arguments in STEPS.values():
            while victim := kill_once(arguments, chance, longest):
                kills[victim] += 1
                check_done_runs(calm)
                if victim == "worker":
                    break
        assert status("soaked.zarr").done == calm.status.size
        check_done_runs(calm)
    measured = f"{kills['driver']} of the driver and {kills['worker']} of a worker; no bit differs"
    yield Row(
        "Kills while creating, extending and rerunning", measured, f"{KILLS}, nothing lost", True
    )


if __name__ == "__main__":
    print_table(rows())

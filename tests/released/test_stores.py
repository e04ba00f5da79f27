"""Stores written by a release keep opening, rerunning and growing. See `make_stores.py`."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from commands import lehr, status_of, values
from lehr.pipeline import launches, rerun, run
from lehr.storage import FORMAT_VERSION
from lehr.studies import Study

HERE = Path(__file__).parent
ARCHIVES = sorted((HERE / "stores").glob("*.tar.xz"))
# Another CPU rounds differently. The runs are too short for that to change a decision, so they
# agree to float32's precision, or to that of a polish.
TOLERANCE = {"rtol": 1e-4, "atol": 1e-7}
NEW_VALUES = {"slab": ("step_size", 0.2), "python": ("sigma", 2.0), "posterior": ("step_size", 3)}


@pytest.fixture(params=ARCHIVES, ids=lambda archive: archive.name.removesuffix(".tar.xz"))
def store(request):
    shutil.copytree(HERE / "studies", ".", dirs_exist_ok=True)
    with tarfile.open(request.param) as archive:
        archive.extractall(filter="data")
    return next(Path().glob("*.zarr"))


def test_there_is_an_example_of_every_format():
    versions = {archive.name.removesuffix(".tar.xz").rpartition("-v")[2] for archive in ARCHIVES}
    assert versions == {str(version + 1) for version in range(FORMAT_VERSION)}
    assert len(ARCHIVES) >= 6
    assert sum(archive.stat().st_size for archive in ARCHIVES) < 1e6


def test_it_opens_and_is_reported(store):
    results, failed = xr.open_zarr(store), 2 * (store.stem == "failed")
    assert int(results.cost.count()) == results.status.size - failed
    found = status_of(store, "--verify")
    assert (found["damage"], found["failed"], found["pending"]) == ([], failed, 0)
    assert f"{results.status.size} runs" in lehr("summary", store).stdout
    lehr("report", store)
    assert "<img" in store.with_suffix(".html").read_text()


def test_it_extends_unchanged_and_reruns_to_its_old_values(store, client):
    old = values(store)
    study = Study.from_file(store.with_suffix(".toml"))
    factors = dict(study.factors)
    if store.stem in NEW_VALUES:
        name, value = NEW_VALUES[store.stem]
        factors[name] = [*factors[name], value]
    run(study.replace(replicates=3, factors=factors), store, client)

    def old_part():
        return values(store)[list(old)].reindex({dim: old[dim] for dim in old.status.dims})

    xr.testing.assert_equal(old_part(), old)
    assert (launches(store)[0].sel(replicate=2) == 2).all()

    rerun(store, {"replicate": 0}, client)
    assert (launches(store)[0].sel(replicate=0) == 3).all()
    assert status_of(store, "--verify")["by_earlier_model"] == 0
    again = old_part()
    for name in old:
        # How many steps a polish takes to settle depends on rounding.
        if (store.stem, name) != ("formula", "evaluations"):
            np.testing.assert_allclose(again[name], old[name], err_msg=name, **TOLERANCE)

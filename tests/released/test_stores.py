"""Stores written by a release keep opening, rerunning and growing. See `make_stores.py`."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import curve_fit

from commands import lehr, status_of, values
from lehr.pipeline import launches, rerun, run
from lehr.storage import FORMAT_VERSION
from lehr.studies import Study, analysis
from lehr.studies.execution import FIT_VARIABLES

HERE = Path(__file__).parent
ARCHIVES = sorted((HERE / "stores").glob("*.tar.xz"))
# Another CPU rounds differently. The runs are too short for that to change a decision, so they
# agree to float32's precision, or to that of a polish.
TOLERANCE = {"rtol": 1e-4, "atol": 1e-7}
# In these, rounding decides the path that a descent takes, so only where it ends can be compared.
ONLY_AT_THE_END = {"named", "tempering", "grouped"}
NEW_VALUES = {
    "slab": ("step_size", 0.2),
    "python": ("sigma", 2.0),
    "posterior": ("step_size", 3),
    "custom": ("width", 0.5),
    "spins": ("sweeps", 10),
    "walks": ("drift", 2.0),
}


def unpacked(archive):
    shutil.copytree(HERE / "studies", ".", dirs_exist_ok=True)
    with tarfile.open(archive) as packed:
        packed.extractall(filter="data")
    return Path(archive.name.rpartition("-v")[0]).with_suffix(".zarr")


@pytest.fixture(params=ARCHIVES, ids=lambda archive: archive.name.removesuffix(".tar.xz"))
def store(request):
    return unpacked(request.param)


def test_there_is_an_example_of_every_format_and_release():
    versions = {archive.name.removesuffix(".tar.xz").rpartition("-v")[2] for archive in ARCHIVES}
    assert versions == {str(version + 1) for version in range(FORMAT_VERSION)}
    releases = {launches(unpacked(archive))[1][0]["versions"]["lehr"] for archive in ARCHIVES}
    assert releases == {"0.1.0", "0.2.0", "0.3.0"}
    assert len(ARCHIVES) >= 10
    assert sum(archive.stat().st_size for archive in ARCHIVES) < 1e6


@pytest.mark.slow
def test_it_opens_and_is_reported(store):
    results, failed = xr.open_zarr(store), 2 * (store.stem == "failed")
    pending = int(store.stem == "unfinished")
    answers = results.end if store.stem == "walks" else results.cost
    assert int(answers.count()) == results.status.size - failed - pending
    found = status_of(store, "--verify")
    assert (found["damage"], found["failed"], found["pending"]) == ([], failed, pending)
    assert f"{results.status.size} runs" in lehr("summary", store).stdout
    lehr("report", store)
    page = store.with_suffix(".html").read_text()
    assert f"{results.status.size - failed - pending} done" in page
    # A plain fit has no plots of the solver, and 0.1.0 stored no predictions to draw.
    assert "<img" in page or pending or store.stem == "python"


@pytest.mark.slow
def test_it_extends_unchanged_and_reruns_to_its_old_values(store, client):
    old = values(store).drop_vars(FIT_VARIABLES, errors="ignore")  # a new run may better a fit
    old = old.sel(replicate=[0]) if store.stem == "unfinished" else old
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
    if store.stem == "tempering":  # it now spends its budget, and normalises the prior
        np.testing.assert_allclose(again.best_cost, old.best_cost, rtol=1e-6)
        assert again.log_evidence.sel(replicate=0) > old.log_evidence.sel(replicate=0) + 0.5
        assert "did not normalise the prior" in lehr("summary", store).stdout
        return
    for name in ("best_cost", "best_weights") if store.stem in ONLY_AT_THE_END else old:
        # How many steps a polish takes to settle depends on rounding.
        if (store.stem, name) != ("formula", "evaluations"):
            np.testing.assert_allclose(again[name], old[name], err_msg=name, **TOLERANCE)


def test_a_launch_gives_an_old_store_the_fits_variables(client):
    store = unpacked(HERE / "stores/named-v1.tar.xz")
    before = analysis.parameter_table(xr.open_zarr(store))
    results = run(store, store, client)
    np.testing.assert_array_equal(results.fit_value.values.ravel(), before.value)
    np.testing.assert_allclose(results.fit_error.values.ravel(), before.standard_error, rtol=1e-4)


def test_stored_errors_are_read_without_the_model_and_equal_scipys():
    store = unpacked(HERE / "stores/named-v1.tar.xz")
    Path("sites.py").unlink()
    lehr("summary", store, "--parameters", "fits.csv")
    fits = pd.read_csv("fits.csv")
    for site, file in (("north", "decay.csv"), ("south", "south.csv")):
        data = pd.read_csv(file)
        best, covariance = curve_fit(
            lambda t, amplitude, rate: amplitude * np.exp(-rate * t),
            data.time,
            data.signal,
            sigma=data.error,
            absolute_sigma=True,
        )
        rows = fits[fits.site == site]
        np.testing.assert_allclose(rows.value, best, rtol=1e-5)
        np.testing.assert_allclose(rows.standard_error, np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_stored_fits_of_groups_equal_scipys():
    results = xr.open_zarr(unpacked(HERE / "stores/grouped-v1.tar.xz"))
    for batch, rows in pd.read_csv("batches.csv").groupby("batch"):
        best, covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), rows.time, rows.signal)
        fit = results.sel(batch=batch)
        np.testing.assert_allclose(fit.fit_value, best, rtol=1e-5)
        np.testing.assert_allclose(fit.fit_covariance, covariance, rtol=1e-3)
        half_life = analysis.parameter_table(fit).value.iloc[-1]
        assert half_life == pytest.approx(np.log(2) / best[1], rel=1e-5)


@pytest.mark.slow
def test_an_unfinished_run_says_that_it_starts_afresh_and_ends_as_if_undisturbed():
    store = unpacked(HERE / "stores/unfinished-v1.tar.xz")
    journals = store / "provenance/journals"
    assert any(journals.iterdir())
    assert "starts afresh" in lehr("run", "unfinished.toml").stderr
    assert not any(journals.iterdir())
    lehr("run", "unfinished.toml", "-o", "calm.zarr")
    xr.testing.assert_allclose(values(store), values("calm.zarr"), **TOLERANCE)

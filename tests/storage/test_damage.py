import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

from commands import assert_same_results, lehr, status_of
from lehr.pipeline import LaunchError, launches, report, rerun, run, status, summary
from lehr.storage import StoreError
from lehr.studies import Study

STUDY = Study(replicates=4, solver={"max_levels": 3}, factors={"step_size": [0.1, 0.2]})


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 0x81
    path.write_bytes(content)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-7])


@pytest.fixture
def store(client):
    run(STUDY.replace(replicates=1), "calm", client)  # so that each replicate has its own block
    run(STUDY, "calm", client)
    return Path(shutil.copytree("calm", "s"))


@pytest.mark.parametrize("harm", [flip, truncate, Path.unlink])
@pytest.mark.parametrize(
    "file", ["cost/c.0.2", "trace_weights/c.0.2.0.0", "status/c.0.2", "provenance/blocks/2.json"]
)
@pytest.mark.slow
def test_damage_is_named_and_only_its_runs_are_recomputed(client, store, harm, file):
    harm(store / file)
    (damage,) = status(store, verify=True).damage
    assert damage.file == file
    assert damage.runs == [{"step_size": step, "replicates": [2]} for step in (0.1, 0.2)]
    assert_same_results(rerun(store, client=client, verify=True), "calm")
    assert launches(store)[0].values.tolist() == [[1, 2, 3, 2]] * 2
    assert status(store, verify=True).damage == []


@pytest.mark.parametrize("harm", [truncate, Path.unlink])
@pytest.mark.parametrize("file", ["zarr.json", "step_size/c.0", "replicate/c/0"])
def test_damaged_metadata_is_rebuilt(client, store, harm, file):
    harm(store / file)
    assert [damage.file for damage in status(store, verify=True).damage] == [file]
    assert_same_results(rerun(store, client=client, verify=True), "calm")


def test_damaged_inputs_are_restored_by_the_study(client, store):
    flip(next((store / "provenance/inputs").iterdir()))
    assert len(status(store, verify=True).damage) == 1
    run(STUDY, store, client)
    assert status(store, verify=True).damage == []


def test_a_flipped_bit_is_an_error_in_xarray_and_on_the_command_line(store):
    flip(store / "cost/c.0.2")
    with pytest.raises(ValueError, match="checksum"):
        xr.open_zarr(store).cost.compute()
    assert "--verify" in lehr("summary", store, expect=2).stderr
    for read in (summary, report):
        with pytest.raises(StoreError, match=r"cost/c\.0\.2 .* Repair it"):
            read(store)
    assert len(status_of(store, "--verify", expect=1)["damage"]) == 1
    lehr("rerun", store, "--verify")


def test_a_write_never_hides_the_loss_of_its_neighbours(client, store):
    (store / "cost/c.0.2").unlink()
    with pytest.raises(LaunchError, match="missing"):
        rerun(store, {"step_size": 0.1, "replicate": 2}, client)
    assert status(store, verify=True).damage


def test_a_newer_format_is_refused(store):
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match="Upgrade"):
        run(STUDY, store)

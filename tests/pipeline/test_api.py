import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
import xarray as xr

from commands import assert_same_results, files_of, values, write
from direct import load, outcomes, python
from lehr.pipeline import LaunchError, dry_run, launches, replay, rerun, run, status
from lehr.storage import StoreError
from lehr.studies import Study, StudyError

FACTORS = {
    "step_size": [0.05, 0.1],
    "schedule": ["fixed", "quench"],
    "precision": ["float32", "float64"],
}
SMALL = Study(seed=5, replicates=3, factors=FACTORS)


def test_the_dataset_holds_exactly_what_the_solver_returned(client):
    run(SMALL, "s.zarr", client)
    results = xr.open_zarr("s.zarr").compute()
    assert results.status.dims == (*FACTORS, "replicate")
    assert results.trace_weights.dims[-2:] == ("level", "parameter")
    assert (results.status == 1).all()
    assert all("long_name" in results[name].attrs for name in results.variables)
    assert results.depth[[0, 24]].values.tolist() == [1, 9]
    for position, outcome in np.ndenumerate(outcomes(SMALL)):
        for name, expected in outcome.variables().items():
            stored = results[name].values[position]
            if name.startswith("trace_"):
                assert np.isnan(stored[outcome.levels :]).all()
                stored = stored[: outcome.levels]
            if name != "seconds":
                np.testing.assert_array_equal(stored, expected)


def test_bits_do_not_depend_on_workers_neighbours_or_reruns(client):
    whole = values(run(SMALL, "two.zarr", client))
    assert_same_results(run(SMALL, "one.zarr", workers=1), "two.zarr")
    cell = {"step_size": [0.1], "schedule": ["fixed"], "precision": ["float32"]}
    alone = values(run(SMALL.replace(factors=cell), "alone.zarr", client))
    of_runs = [name for name in alone if "replicate" in alone[name].dims]
    xr.testing.assert_equal(alone[of_runs], whole[of_runs].sel(cell))

    xr.testing.assert_equal(
        values(rerun("two.zarr", {"step_size": 0.05, "replicate": [0, 2]}, client)), whole
    )
    made_by, records = launches("two.zarr")
    assert (made_by.sel(step_size=0.05, replicate=[0, 2]) == 2).all()
    assert (made_by == 2).sum() == 8
    assert [record["command"] for record in records] == ["run", "rerun"]


@pytest.mark.parametrize(("record", "traces"), [("full", 8), ("scalars", 7), ("final", 0)])
def test_record(client, record, traces):
    results = run(Study(record=record), "s.zarr", client)
    assert sum(name.startswith("trace_") for name in results) == traces


def test_solvers_and_sizes_share_one_dataset(client):
    solver = {
        "max_evaluations": 300,
        "anneal": {"hold_temperature": 5, "sample_count": 5, "max_evaluations": 2000},
    }
    factors = {"solver": ["anneal", "annit", "genetic"], "size": [2, 3]}
    results = run(Study(problem="polynomial", solver=solver, factors=factors), "s.zarr", client)
    assert results.weights.sel(size=2).count("parameter").values.ravel().tolist() == [2, 2, 2]
    assert results.true_weights.count("parameter").values.tolist() == [2, 3]
    assert results.trace_radius.sel(solver="annit").count() > 0
    assert results.trace_radius.sel(solver="genetic").count() == 0
    assert results.samples.dims[-2:] == ("sample", "parameter")


def test_a_finished_study_and_a_dry_run_write_nothing(client):
    assert dry_run(SMALL, "s.zarr").pending == 24
    assert not Path("s.zarr").exists()
    run(SMALL, "s.zarr", client)
    before = files_of("s.zarr")
    run(SMALL, "s.zarr", client)
    rerun("s.zarr", client=client)
    assert dry_run(SMALL.replace(replicates=4), "s.zarr").pending == 8
    assert files_of("s.zarr") == before


@pytest.mark.parametrize("name", ["notes.txt", "zarr.json", "provenance/notes.txt"])
def test_someone_elses_folder_is_left_alone(name):
    write(f"mine/{name}", "{}")
    before = files_of("mine")
    for store in ("mine", f"mine/{name}"):
        with pytest.raises(StoreError):
            run(SMALL, store)
    assert files_of("mine") == before


def test_a_study_beyond_the_free_disk_is_refused_with_its_size():
    huge = Study(replicates=10**7, solver={"max_levels": 10**6, "acceptance_tolerance": 0})
    with pytest.raises(StoreError, match=r"10,000,000 runs need about [\d,.]+ TB"):
        run(huge, "s.zarr")
    assert not Path("s.zarr").exists()


def test_a_selection_that_matches_nothing_lists_the_values(client):
    run(SMALL, "s.zarr", client)
    for where, words in (
        ({"step_size": 1}, "0.05, 0.1"),
        ({"replicate": 3}, "0 to 2"),
        ({"stepsize": 1}, "step_size"),
    ):
        with pytest.raises(StudyError, match=words):
            rerun("s.zarr", where)


def test_a_function_object_runs_and_is_not_stored(client):
    def closure(weights, shift):
        if shift == "bad" and not Path(marker).exists():
            sys.exit(3)
        return float(weights @ weights)

    marker = Path("mended").resolve()
    study = Study(
        problem=python(closure), solver={"max_levels": 2}, factors={"shift": [1, "bad", [1, 2]]}
    )
    assert run(study, "s.zarr", client).status.sel(
        shift=["1", "bad", "[1, 2]"]
    ).values.tolist() == [[1], [2], [1]]
    assert status("s.zarr").failures[0].type == "SystemExit"
    with pytest.raises(StudyError, match="study=study"):
        rerun("s.zarr", client=client)
    marker.touch()
    assert (rerun("s.zarr", client=client, study=study).status == 1).all()


def test_rerun_needs_no_input_file(client):
    write("in/a.csv", "1,0\n0,1\n1,1\n")
    write("in/b.csv", "1\n2\n3\n")
    study = Study(problem={"kind": "linear", "matrix": "a.csv", "data": "b.csv"}, folder="in")
    before = values(run(study, "s.zarr", client))
    Path("in").rename("moved")
    xr.testing.assert_equal(values(rerun("s.zarr", {"replicate": 0}, client)), before)


@pytest.mark.slow
def test_a_script_needs_no_main_guard():
    write(
        "script.py",
        """
        from lehr.pipeline import run
        from lehr.studies import Study
        print("once")
        problem = {"kind": "python", "function": lambda w: w[0] ** 2, "lower": [-1], "upper": [1]}
        print(int(run(Study(problem=problem, replicates=2), "s.zarr").status.sum()))
        """,
    )
    ended = subprocess.run(
        [sys.executable, "script.py"], capture_output=True, text=True, timeout=300
    )
    assert ended.stdout == "once\n2\n"
    assert "Traceback" not in ended.stderr


def test_conflicting_cluster_options():
    with pytest.raises(LaunchError, match="both given"):
        run(SMALL, "s.zarr", workers=1, scheduler="tcp://127.0.0.1:1")


@pytest.mark.parametrize(
    "solver",
    [{"precision": "float32"}, {"moves": "learned"}, {"kind": "genetic"}, {"kind": "annit"}],
    ids=str,
)
def test_a_replay_retraces_the_stored_run(client, solver, capsys):
    study = Study(problem={"upper": 2}, solver=solver | {"max_evaluations": 3000}, replicates=2)
    stored = run(study, "s.zarr", client).isel(replicate=1).dropna("level", subset=["trace_cost"])
    moves = replay("s.zarr", {"replicate": 1})
    assert moves.sizes["move"] == stored.evaluations
    assert moves.attrs["final_cost"] == stored.cost
    if "kind" not in solver:
        ends = stored.trace_evaluations.values.astype(int) - 1
        np.testing.assert_array_equal(moves.weights[ends], stored.trace_weights)
    assert "not the same" not in capsys.readouterr().err
    with pytest.raises(StudyError, match="one value of: replicate"):
        replay("s.zarr")


def test_a_small_study_needs_no_cluster_and_one_chunk_a_variable(client):
    study = Study(
        problem="polynomial", solver={"preset": "robust", "max_evaluations": 2000}, replicates=6
    )
    before = threadpoolctl.threadpool_info()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(subprocess, "Popen", None)
        results = run(study, "here.zarr")
    assert all(library in threadpoolctl.threadpool_info() for library in before)
    assert {variable.data.npartitions for variable in results.values() if variable.ndim} == {1}
    assert_same_results(results, run(study, "there.zarr", client))


def test_a_process_times_its_first_runs_again(monkeypatch):
    """The clock is scripted, so that no real time decides."""
    batches = importlib.import_module("lehr.studies.execution.batches")

    loaded = load(Study(problem="polynomial", solver={"max_evaluations": 50}))
    (batch,) = batches.batches(loaded, [(0,)])
    solver_type, spent = type(loaded.cell(()).solver), []
    plain_solve = solver_type.solve

    def solve(*arguments):
        if not spent:  # the first call imports something, and is slow
            monkeypatch.setitem(sys.modules, "a_library", sys)
        spent.append(0.001 if spent else 0.5)
        return plain_solve(*arguments)

    batches.solve(loaded, batch)
    monkeypatch.setattr(solver_type, "solve", solve)
    monkeypatch.setattr(batches.time, "thread_time", lambda: sum(spent))
    for _ in range(2):
        (outcome,) = batches.solve(loaded, batch, may_retime=True)
        assert outcome.seconds == pytest.approx(0.001)
    assert len(spent) == 3

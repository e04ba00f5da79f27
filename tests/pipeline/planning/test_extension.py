import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from commands import assert_same_results, files_of, write
from direct import python
from lehr.pipeline import launches, rerun, run, status
from lehr.studies import Study, StudyError

# The first value of each is the one that holds while it is not a factor.
POOL = {
    "step_size": [0.1, 0.3, 0.02],
    "max_levels": [3, 2, 400],
    "columns": [5, 4, 6],
    "schedule": ["quench", "fixed"],
}


def study_of(factors, replicates):
    fixed = {name: pool[0] for name, pool in POOL.items() if name not in factors}
    problem = {"columns": fixed.pop("columns")} if "columns" in fixed else {}
    return Study(problem=problem, solver=fixed, factors=factors, replicates=replicates)


@settings(
    max_examples=6,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # shrinking would take hundreds of launches
    suppress_health_check=list(HealthCheck),
)
@given(st.data())
@pytest.mark.slow
def test_any_order_of_extensions_and_reruns_equals_one_launch(client, data):
    folder = Path(tempfile.mkdtemp(dir="."))
    factors, replicates, runs = {}, data.draw(st.sampled_from([1, 9])), 0
    for step in [
        "start",
        *data.draw(
            st.lists(st.sampled_from([*POOL, "replicates", "rerun"]), min_size=3, max_size=6)
        ),
    ]:
        if step == "rerun":
            rerun(
                folder / "grown", {"replicate": data.draw(st.integers(0, replicates - 1))}, client
            )
            continue
        replicates += step == "replicates"
        if step in POOL:
            grown = POOL[step][: len(factors.get(step, [None])) + 1]
            factors[step] = data.draw(st.permutations(grown))
        factors = dict(data.draw(st.permutations(list(factors.items()))))
        study = study_of(factors, replicates)
        run(study, folder / "grown", client)
        if study.runs > runs:
            made_by, records = launches(folder / "grown")
            assert (made_by == len(records)).sum() == study.runs - runs
        runs = study.runs
    assert_same_results(folder / "grown", run(study, folder / "direct", client))
    assert status(folder / "grown", verify=True).damage == []


def test_sortby_restores_slices(client):
    run(Study(factors={"step_size": [0.1, 0.4]}), "s", client)
    results = run(Study(factors={"step_size": [0.1, 0.2, 0.4]}), "s", client)
    assert results.sortby("step_size").sel(
        step_size=slice(0.15, 0.5)
    ).step_size.values.tolist() == [0.2, 0.4]


@pytest.mark.slow
def test_the_solver_can_become_a_factor(client):
    first = Study(problem="polynomial", solver={"max_evaluations": 200})
    wider = first.replace(solver={"max_evaluations": 200}, factors={"solver": ["annit", "anneal"]})
    run(first, "s", client)
    assert_same_results(run(wider, "s", client), run(wider, "direct", client))


@pytest.mark.slow
def test_an_argument_can_become_a_factor_and_change_its_type(client):
    write("m.py", "def f(w, k=2):\n    return k * w[0]\n")
    for factors in ({}, {"k": [1, 2]}, {"k": [0.5, 1, 2.0]}):
        study = Study(problem=python("m.py:f"), solver={"max_levels": 1}, factors=factors)
        results = run(study, "s", client)
    assert launches("s")[0].sel(k=[2, 1, 0.5]).values.ravel().tolist() == [1, 2, 3]
    assert_same_results(results, run(study, "direct", client))


BASE = {"replicates": 2, "solver": {"max_levels": 2}, "factors": {"step_size": [0.1, 0.2]}}


@pytest.mark.parametrize(
    ("changes", "difference"),
    [
        ({"seed": 1}, "seed: 0 in the store, 1 now"),
        ({"record": "final"}, "record"),
        ({"replicates": 1}, "replicates: 2 in the store, 1 now"),
        ({"problem": "peaks"}, "problem"),
        ({"problem": {"noise": 0.1}}, "noise: 0.0 in the store, 0.1 now"),
        (
            {"solver": {"max_levels": 2, "cooling_rate": 0.8}},
            "cooling_rate: 0.9 in the store, 0.8 now",
        ),
        ({"factors": {"step_size": [0.1, 0.3]}}, r"step_size.*\[0.2\]"),
        ({"factors": {"step_size": [0.1, 0.2], "start_weight": [2, 3]}}, "start_weight: 1.0.*add"),
    ],
)
def test_any_other_change_is_refused_with_the_difference(client, changes, difference):
    run(Study(**BASE), "s", client)
    before = files_of("s")
    with pytest.raises(StudyError, match=difference):
        run(Study(**BASE | changes), "s", client)
    assert files_of("s") == before


def test_data_may_move_but_not_change(client):
    def study(data, replicates):
        return Study(
            problem={"kind": "linear", "matrix": np.eye(2), "data": data}, replicates=replicates
        )

    run(study(write("a.csv", "1\n2\n"), 1), "s", client)
    shutil.move("a.csv", "b.csv")
    run(study("b.csv", 2), "s", client)
    with pytest.raises(StudyError, match="numbers in data have changed"):
        run(study(write("b.csv", "1\n3\n"), 3), "s", client)
    assert xr.open_zarr("s").sizes["replicate"] == 2


@pytest.mark.parametrize("moves", [["single", "learned"], ["learned", "single"]])
def test_a_setting_that_the_preset_chose_can_become_a_factor(client, moves):
    study = Study(problem="polynomial", solver={"preset": "robust", "max_evaluations": 300})
    stored = run(study, "s.zarr", client).best_cost.values
    extended = run(study.replace(factors={"moves": moves}), "s.zarr", client)
    assert extended.best_cost.sel(moves="learned").values == stored
    assert extended.best_cost.sel(moves="single").values != stored

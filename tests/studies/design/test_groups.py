"""Settings that change together, files by pattern, and arguments that are named like settings."""

import numpy as np
import pytest

from commands import assert_same_results, lehr, write
from direct import load, outcomes, python
from lehr.pipeline import launches, replay, rerun, run
from lehr.studies import Study, StudyError

LINE = {
    "kind": "formula",
    "response": "y",
    "formula": "a * x",
    "parameters": {"a": {"lower": 0.1, "upper": 90, "scale": "log"}},
}
FIT = {"polish": True, "max_evaluations": 300}


@pytest.mark.parametrize("keys", [{}, {"skip": 0}])
def test_a_new_file_extends_the_store(client, keys):
    def study():
        return Study(problem=LINE, solver=FIT, factors={"data": {"files": "sites/*.csv", **keys}})

    write("sites/b.csv", "x,y\n1,2\n2,4\n")
    run(study(), "s", client)
    write("sites/a.csv", "x,y\n1,30\n2,60\n3,90\n")
    results = run(study(), "s", client)
    assert results.data.values.tolist() == ["sites/b.csv", "sites/a.csv"]
    np.testing.assert_allclose(results.best_weights.values.ravel(), [2, 30])
    assert launches("s")[0].values.ravel().tolist() == [1, 2]
    moves = replay("s", {"data": "sites/a.csv"})
    np.testing.assert_allclose(moves.weights[-1], results.weights[1, 0])
    np.testing.assert_allclose(
        np.diff(moves.weights[:, 0]), (moves.change * moves.accepted)[1:], atol=1e-9
    )


def test_a_group_may_join_a_store_and_hold_solver_settings(client):
    write("a.csv", "x,y\n1,2\n")
    write("b.csv", "x,y\n1,3\n2,6\n")
    run(Study(problem=LINE | {"data": "a.csv"}, solver=FIT), "s", client)
    sites = {"far": {"data": "b.csv", "solver": "hill_climb"}, "near": {"data": "a.csv"}}
    study = Study(problem=LINE, solver=FIT, factors={"site": sites})
    assert_same_results(run(study, "s", client), run(study, "direct", client))
    assert launches("s")[0].sel(site=["near", "far"]).values.ravel().tolist() == [1, 2]
    assert rerun("s", {"site": "far"}, client).trace_temperature.sel(site="far").isnull().all()
    sites["near"]["loss"] = "huber"
    with pytest.raises(StudyError, match="loss"):
        run(study.replace(factors={"site": sites}), "s", client)


@pytest.mark.parametrize("name", ["sigma", "loss", "penalty", "parameters", "polish_step"])
def test_an_argument_keeps_its_name_though_a_setting_now_has_it(name):
    function = eval(f"lambda weights, {name}: {name} + 0 * weights")
    study = Study(
        problem=python(function, data=[0, 0]), solver={"max_evaluations": 1}, factors={name: [1, 2]}
    )
    assert [run.cost for run in outcomes(study).flat] == [2, 8]
    fixed = Study(
        problem=python(function, data=[0, 0], arguments={name: 3}), solver={"max_evaluations": 1}
    )
    assert outcomes(fixed)[0].cost == 18


def test_it_is_the_setting_if_the_function_has_no_such_argument():
    study = Study(
        problem=python(lambda w: 0 * w, data=[2, 2]),
        solver={"max_evaluations": 1},
        factors={"sigma": [1, 2]},
    )
    assert [run.cost for run in outcomes(study).flat] == [8, 2]
    assert Study.from_json(load(study).study.to_json()).problem_at({"sigma": 2}).sigma == 2


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        ({"data": {"files": "none/*.csv"}}, "no file"),
        ({"site": {"a": {"nois": 1}}}, "'noise'"),
        ({"site": {"a": {"noise": -1}}}, "noise cannot be"),
        ({"site": {"a": {"noise": 1}}, "noise": [1]}, "by another"),
        ({"cost": {"a": {"noise": 1}}}, "cannot be called"),
    ],
)
def test_a_bad_group_is_refused(factors, words):
    with pytest.raises(StudyError, match=words):
        Study(factors=factors)


@pytest.mark.slow
def test_a_launch_says_when_most_calls_are_rejected():
    write("m.py", "def f(a):\n    return 1 / int(a < 0.1)")
    text = (
        '[problem]\nkind = "python"\nfunction = "m.py:f"\nparameters = {a = [0, 1]}\nreject_on '
        '= ["ZeroDivisionError"]\n[solver]\nkind = "random_search"\nmax_evaluations = 99'
    )
    assert "most calls were rejected" in lehr("run", write("s.toml", text)).stderr
    assert "most calls were rejected" in lehr("summary", "s.zarr").stdout

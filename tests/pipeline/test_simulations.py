"""Simulations, and the outputs of other problems, in real stores."""

import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from commands import assert_same_results, lehr, status_of, write
from lehr.pipeline import launches, report, run
from lehr.studies import Study, StudyError, analysis


def simulation(body, names="n", top="", factors="n = [1, 2, 3]"):
    header = f"import os, signal, time, numpy as np, xarray as xr\ndef f({names}):\n"
    write("sim.py", header + textwrap.indent(textwrap.dedent(body), "    "))
    problem = '[problem]\nkind = "simulation"\nfunction = "sim.py:f"'
    return write("s.toml", f"{top}\n{problem}\n[factors]\n{factors}\n")


def of(function, **keys):
    return Study(problem={"kind": "simulation", "function": function}, **keys)


def test_numbers_and_arrays_become_variables_with_padding(client):
    def f(n, level, rng):
        return {"draw": rng.random(), "cost": n * level, "grid": np.full((n, 2), level)}

    study = of(f, factors={"n": [1, 300, 3], "level": [0.5, 2]}, replicates=2)
    results = run(study, "s", client).compute()
    assert set(results.data_vars) == {"status", "seconds", "draw", "cost", "grid"}
    assert (results.cost == results.n * results.level).all()
    assert (results.grid.count("grid_dim_0") == results.n).all()
    assert (results.grid.max("grid_dim_0") == results.level).all()
    assert np.unique(results.draw).size == 2
    assert (results.draw.std(["n", "level"]) < 1e-15).all()
    assert status_of("s", "--verify")["damage"] == []


def test_a_number_is_stored_as_value_and_an_extension_has_the_same_bits(client):
    def f(a, rng, b=1):
        return a * b + rng.normal()

    run(of(f, factors={"a": [2]}), "grown", client)
    wide = of(f, factors={"a": [1, 2], "b": [3, 1]}, replicates=2)
    assert_same_results(run(wide, "grown", client), run(wide, "fresh", client))
    assert (launches("grown")[0] == 1).sum() == 1
    assert "value" in xr.open_zarr("grown")


def test_a_dataset_keeps_its_dimensions_coordinates_and_attributes(client, capsys):
    def f(n):
        height = xr.DataArray(np.ones((n, 2)) * n, dims=["time", "side"], attrs={"units": "m"})
        coords = {"time": ("time", 0.5 * np.arange(n), {"units": "hours since the start"})}
        data = {"height": height, "packed": ((), 3.0, {"scale_factor": 10})}
        return xr.Dataset(data, coords | {"side": ["left", "right"]}, {"author": "me", "n": n})

    results = run(of(f, factors={"n": [2, 4, 1]}), "s", client)
    assert results.height.dims == ("n", "replicate", "time", "side")
    assert results.time.values.tolist() == [0, 0.5, 1, 1.5]
    assert results.height.sel(n=4, time=1.5, side="right") == 4
    assert (results.height.attrs["units"], results.attrs["author"]) == ("m", "me")
    assert (results.packed == 3).all()
    assert "n" not in results.attrs
    assert "differ in the attribute n" in capsys.readouterr().err


@pytest.mark.slow
def test_a_coordinate_that_differs_is_kept_for_each_run(client, capsys):
    def f(n):
        x = np.linspace(0, 1, n)
        return xr.DataArray(x**2, {"x": x}, name="y")

    assert run(of(f, factors={"n": [3]}), "s", client).x.values.tolist() == [0, 0.5, 1]
    results = run(of(f, factors={"n": [3, 5, 2]}), "s", client)
    assert "in the variable x_values" in capsys.readouterr().err
    assert results.x.values.tolist() == [0, 1, 2, 3, 4]
    xr.testing.assert_equal(results.y, results.x_values**2)
    assert launches("s")[0].values.ravel().tolist() == [1, 2, 2]
    assert status_of("s", "--verify")["damage"] == []


@pytest.mark.slow
def test_each_runs_own_coordinate_is_as_long_as_it_was_whatever_the_order(client):
    def f(n):
        return xr.DataArray(np.ones(n), {"t": np.arange(n) / (1 + (n == 9))}, name="y")

    run(of(f, factors={"n": [2, 5]}), "s", client)
    grown = run(of(f, factors={"n": [2, 5, 9]}), "s", client)
    assert grown.t_values.count("t").values.ravel().tolist() == [2, 5, 9]


@pytest.mark.slow
def test_pandas_labels_are_kept(client):
    def f(n):
        return pd.Series({"mean": 1.0, "sd": 2.0})[:: (-1) ** n]

    results = run(of(f, factors={"n": [1, 2]}), "s", client)
    assert (results["mean"] == 1).all()
    table = pd.DataFrame({"y": [3.0, 4.0]}, pd.Index([10, 20], name="depth"))
    assert run(of(lambda: table), "t", client).y.sel(depth=20) == 4
    assert run(of(lambda: {"z": table.y}), "u", client).z.sel(depth=20) == 4
    assert analysis.means(results)["mean"].tolist() in ([1, 1], [2, 2])


def test_a_cold_chain_of_spins_is_not_to_be_trusted(client):
    glass = {"kind": "spin_glass", "side": 4}
    run(Study(problem=glass, solver={"hold_temperature": 0.3}, replicates=4), "s", client)
    assert "do not trust these samples" in lehr("summary", "s").stdout


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ("{'b': n}", "returned b, where the store has a"),
        ("{'a': n, 'b': 1}", "returned a, b, where"),
        ("{'a': [n]}", "shape of a has changed"),
        ("{'a': 'text'}", "a must be real numbers"),
        ("{'a': 1j}", "a is complex"),
        ("None", "not None"),
    ],
)
@pytest.mark.slow
def test_a_changed_name_shape_or_type_fails_and_loses_nothing(changed, message):
    lehr("run", simulation("return {'a': n}", factors="n = [1, 2]"))
    assert message in lehr("run", simulation(f"return {changed}"), expect=1).stderr
    assert message in lehr("rerun", "s.zarr", "--where", "n=1", expect=1).stderr
    np.testing.assert_array_equal(xr.open_zarr("s.zarr").a.squeeze(), [1, 2, np.nan])
    simulation("return {'a': n}")
    lehr("rerun", "s.zarr")
    assert xr.open_zarr("s.zarr").a.values.ravel().tolist() == [1, 2, 3]


def test_the_first_run_names_the_outputs_even_if_another_ends_sooner():
    lehr("run", simulation("time.sleep(0.5 * (n == 1))\nreturn {'ab'[n == 2]: n}"), expect=1)
    assert xr.open_zarr("s.zarr").status.values.ravel().tolist() == [1, 2, 1]


@pytest.mark.parametrize("name", ["n", "status", "a/b", "../x"])
@pytest.mark.slow
def test_a_name_that_cannot_be_used_is_refused(name):
    assert name in lehr("run", simulation(f"return {{{name!r}: 1}}"), expect=1).stderr


@pytest.mark.slow
def test_among_many_quick_runs_only_those_at_fault_fail():
    body = """
        if n == 700: os.kill(os.getpid(), signal.SIGSEGV)
        if n == 703: time.sleep(60)
        return 1 / (n - 706)
        """
    factors = "n = { start = 0, stop = 4999, count = 5000 }"
    lehr("run", simulation(body, top="timeout = 1", factors=factors), expect=1)
    failures = {each["cell"]["n"]: each["type"] for each in status_of("s.zarr")["failures"]}
    assert failures == {700: "WorkerDied", 703: "Timeout", 706: "ZeroDivisionError"}
    results = xr.open_zarr("s.zarr")
    assert (results.value == 1 / (results.n - 706)).sum() == 4997


@pytest.mark.slow
def test_each_run_has_a_private_folder(client):
    def f(n):
        assert not Path("mark").exists()
        Path("mark").touch()
        return n

    problem = {"kind": "simulation", "function": f, "private_folder": True}
    results = run(Study(problem=problem, factors={"n": range(600)}), "s", client)
    assert (results.value == results.n).all()


def test_the_members_of_a_group_are_coordinates(client):
    points = {"p": {"a": 1, "b": 0.5}, "q": {"a": 2}, "r": {"a": 3, "b": 2}}
    results = run(of(lambda a, b=7: a * b, factors={"point": points}), "s", client)
    assert results.a.dims == ("point",)
    np.testing.assert_array_equal(results.b, [0.5, np.nan, 2])
    assert results.swap_dims(point="a").value.sel(a=2) == 14
    lehr("summary", "s", "--csv", "points.csv")
    table = pd.read_csv("points.csv").set_index("point")
    assert table.loc["r", ["a", "b", "mean"]].tolist() == [3, 2, 6]
    with pytest.raises(StudyError, match="set by the group point"):
        analysis.means(results, ["a"])
    with pytest.raises(StudyError, match=r"a: 2 in the store, 4 now \(at point = q\)"):
        run(of(lambda a, b=7: a * b, factors={"point": points | {"q": {"a": 4}}}), "s", client)
    with pytest.raises(StudyError, match=r"At point = z: .* called with this study's"):
        run(of(lambda a, b=7: a * b, factors={"point": points | {"z": {"b": 4}}}), "t", client)


@pytest.mark.slow
def test_the_analysis_takes_any_output(client):
    def f(a, b, rng):
        return {"sum": a + 10 * b + 0.01 * rng.normal(), "other": -a}

    results = run(of(f, factors={"a": [0, 1, 2], "b": [0, 1]}, replicates=6), "s", client)
    shares = analysis.effects(results, "sum")["share"]
    assert shares["b"] == pytest.approx(25 / (25 + 2 / 3), abs=1e-3)
    assert "b accounts for 97%" in " ".join(analysis.findings(results))
    said = lehr("summary", "s", "--variable", "other", "--by", "a", "--csv", "a.csv").stdout
    assert "other is -2 at 2 and 0 at 0" in said
    assert pd.read_csv("a.csv")["mean"].tolist() == [0, -1, -2]
    page = report("s").read_text()
    assert "sum against b" in page
    assert "leading" not in page


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"solver": "anneal"}, "has no solver"),
        ({"factors": {"a": [1], "z": [1]}}, "'z' is neither a setting nor an argument"),
        ({}, "missing a required argument: 'a'"),
    ],
)
def test_what_cannot_be_called_is_refused(client, keys, message):
    with pytest.raises(StudyError, match=message):
        run(of(lambda a: a, **keys), "s", client)
    assert not Path("s").exists()


def test_the_outputs_of_a_fit_are_stored_beside_its_variables(client):
    def measure(slope, x):
        return {"double": 2 * slope, "line": slope * x}

    problem = {"kind": "formula", "formula": "slope * x", "parameters": {"slope": [0, 9]}}
    problem |= {"data": {"x": [1, 2, 3], "y": [2, 4, 6.1]}, "response": "y", "outputs": measure}
    study = Study(problem=problem, solver="auto", factors={"max_evaluations": [2, 200]})
    results = run(study, "s", client)
    assert (results.double == 2 * results.best_weights).all()
    assert (results.line.isel(line_dim_0=2) == 3 * results.best_weights).all()
    assert "double" in lehr("summary", "s", "--variable", "double").stdout
    with pytest.raises(StudyError, match="may name only: slope, x, rng"):
        run(Study(problem=problem | {"outputs": lambda z: z}), "t", client)


def test_an_argument_named_like_a_new_setting_keeps_its_name(client):
    def cost(weights, outputs, sweeps, temperatures):
        return outputs + sweeps + temperatures

    problem = {"kind": "python", "function": cost, "lower": [0], "upper": 1}
    factors = {"outputs": [1], "sweeps": [20], "temperatures": [300]}
    study = Study(problem=problem, solver={"max_evaluations": 5}, factors=factors)
    assert run(study, "s", client).cost == 321


def test_a_small_effect_on_a_large_value_keeps_its_digits(client):
    results = run(of(lambda n: 1e6 + n, factors={"n": [1, 2]}), "s", client)
    assert "from 1000001 (n = 1) to 1000002 (n = 2)" in analysis.findings(results, "value")[0]


def test_a_table_says_that_it_leaves_out_runs_that_diverged(client):
    problem = {"kind": "simulation", "function": lambda a, b: np.inf if a == b == 2 else a + b}
    run(Study(problem=problem, factors={"a": [1, 2], "b": [1, 2]}), "s", client)
    said = lehr("summary", "s", "--by", "a").stdout
    assert "1 of 4 cells has no finite value" in said
    assert "Only finished runs with a finite value count here" in said

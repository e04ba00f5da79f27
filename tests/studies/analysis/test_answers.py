"""Standard errors, other solutions and chain diagnostics, against independent answers."""

import csv
import importlib
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from nist_files import read_nist
from scipy import optimize

from commands import lehr
from direct import load, python
from lehr.pipeline import init, run
from lehr.studies import Study, analysis
from lehr.studies.analysis import chains
from lehr.studies.execution import FitRequest, measure_fit

X = np.linspace(0.2, 4, 25)
NOISE = np.random.default_rng(0).standard_normal((500, 25))
BOUNDS = {"a": [0, 9], "k": {"lower": 0.01, "upper": 9, "scale": "log"}}


def decay(a, k, x):
    return a * np.exp(-k * x)


def fit_at(problem, values):
    loaded = load(Study(problem=problem))
    model, values = loaded.model(()), np.array(values, float)
    cost = model.cost(model.space.point(values) if model.space else values)
    return measure_fit(loaded, FitRequest((), values, cost, None))


def problem_of(y, function=decay, parameters=BOUNDS, **keys):
    return {
        "kind": "python",
        "function": function,
        "data": {"x": X, "y": y},
        "response": "y",
        "parameters": parameters,
        **keys,
    }


@pytest.mark.slow
def test_nist_certified_errors(reference_data):
    paths = sorted((reference_data / "nist").glob("*.dat"))
    assert paths
    for path in paths:
        certified = np.array(
            re.findall(r"^\s*b\d+\s*=\s*\S+\s+\S+\s+(\S+)\s+(\S+)", path.read_text(), re.M), float
        )
        fit = fit_at(read_nist(path).problem, certified[:, 0])
        print(path.stem, abs(fit.errors / certified[:, 1] - 1).max())
        np.testing.assert_allclose(fit.errors, certified[:, 1], rtol=0.01, err_msg=path.stem)


@pytest.mark.parametrize("sigma", [None, 0.1])
def test_errors_are_curve_fits(sigma):
    y = decay(3, 0.8, X) + 0.05 * NOISE[0]
    best, covariance = optimize.curve_fit(
        lambda x, a, k: decay(a, k, x), X, y, sigma=sigma, absolute_sigma=bool(sigma)
    )
    fit = fit_at(problem_of(y, sigma=sigma), best)
    np.testing.assert_allclose(fit.errors, np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert fit.correlation[0, 1] == pytest.approx(covariance[0, 1] / fit.errors.prod(), rel=1e-3)
    assert (fit.freedom, len(fit.notes)) == (23, 1)
    assert ("absolute" if sigma else "scaled") in fit.notes[0]
    assert "not quite reached" in fit_at(problem_of(y, sigma=sigma), best * 1.1).notes[-1]


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"sigma": 0.05}, {}, {"sigma": 0.05, "loss": "huber"}], ids=str)
def test_intervals_cover_the_truth(keys):
    covered = []
    for noise in NOISE:
        y = decay(3, 0.8, X) + 0.05 * noise
        best = optimize.least_squares(
            lambda w, y=y: (decay(*w, X) - y) / 0.05, [3, 0.8], loss=keys.get("loss", "linear")
        ).x
        covered.append(abs(best - [3, 0.8]) < 1.96 * fit_at(problem_of(y, **keys), best).errors)
    print(keys, np.mean(covered, axis=0))
    assert 0.92 <= np.mean(covered) <= 0.98


def test_what_has_no_error_says_why():
    def model(a, b, k, idle, floor, n, x):
        return a * b * np.exp(-k * x) + floor + 0 * idle * n

    y = decay(3, 0.8, X) - 0.05 + 0.01 * NOISE[0]
    a, k = optimize.curve_fit(lambda x, a, k: decay(a, k, x), X, y)[0]
    parameters = {name: [0, 9] for name in ("a", "b", "k", "idle", "floor")} | {"n": 2}
    fit = fit_at(problem_of(y, model, parameters), [a / 2, 2, k, 1, 0, 2])
    assert fit.remarks == [
        "not determined",
        "not determined",
        "",
        "not determined",
        "at lower bound",
        "fixed",
    ]
    assert fit.errors[2] == pytest.approx(fit_at(problem_of(y), [a, k]).errors[1], rel=1e-4)
    assert np.isnan(np.delete(fit.errors, 2)).all()


def test_an_active_constraint_is_held():
    y = decay(3, 0.8, X) + 0.05 * NOISE[1]
    k, variance = optimize.curve_fit(lambda x, k: decay(3.5 - k, k, x), X, y)
    fit = fit_at(problem_of(y, constraints=["a + k <= 3.5"]), [3.5 - k[0] - 1e-12, k[0]])
    np.testing.assert_allclose(fit.errors, np.sqrt(variance[0, 0]), rtol=1e-3)
    assert "a + k <= 3.5" in fit.notes[-1]


def test_a_penalty_is_a_prior():
    matrix = np.vander(X, 3)
    covariance = np.linalg.inv(matrix.T @ matrix + 4 * np.eye(3))
    problem = {
        "kind": "linear",
        "matrix": matrix,
        "data": X,
        "lower": -np.inf,
        "sigma": 1,
        "damping": 2,
    }
    fit = fit_at(problem, covariance @ matrix.T @ X)
    np.testing.assert_allclose(fit.errors, np.sqrt(np.diag(covariance)))
    assert fit.freedom == pytest.approx(25 - np.trace(matrix @ covariance @ matrix.T))


@pytest.mark.parametrize("memory", [0, 0.5, 0.99])
def test_diagnostics_are_arvizs(memory):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    values = np.random.default_rng(0).standard_t(3, (4, 501))
    for step in range(1, 501):
        values[:, step] += memory * values[:, step - 1]
    ours = chains.r_hat(values), chains.bulk_size(values), chains.tail_size(values)
    theirs = (
        arviz.rhat(values),
        arviz.ess(values, method="bulk"),
        arviz.ess(values, method="tail", prob=(0.05, 0.95)),
    )
    np.testing.assert_allclose(ours, theirs, rtol=0.01)


@pytest.mark.slow
def test_each_site_gets_its_answer_and_none_is_ranked(client):
    run(init("sounding")[0], "s.zarr", client)
    said = lehr("summary", "s.zarr", "--parameters", "p.csv").stdout
    rows = list(csv.DictReader(Path("p.csv").read_text().splitlines()))
    assert list(rows[0]) == ["site", "parameter", "value", "standard_error", "at_bound"]
    truth = [120, 15, 900, 4, 18, 40, 600, 25, 2, 12, 300, 60, 8, 3, 25]
    for row, value in zip(rows, truth, strict=True):
        assert abs(float(row["value"]) - value) < 3.5 * float(row["standard_error"])
    assert all(words in said for words in ("site = ridge", "reduced chi-square", "absolute"))
    assert "Findings" not in said

    for path in Path("s.zarr/provenance/fits").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert "reduced chi-square" in lehr("summary", "s.zarr").stdout  # from the dataset itself
    for path in Path("s.zarr/fit_cost").glob("c*"):
        path.unlink()
    assert "No errors are stored" in lehr("summary", "s.zarr").stdout
    lehr("run", "s.zarr")
    table = analysis.parameter_table(xr.open_zarr("s.zarr").sel(site="ridge"))
    assert table.standard_error.tolist() == [float(row["standard_error"]) for row in rows[5:10]]


def test_runs_that_fit_as_well_elsewhere_are_other_solutions(client):
    data = {"x": X, "y": 4 * X + 0.01 * NOISE[0]}
    problem = {
        "kind": "formula",
        "data": data,
        "response": "y",
        "formula": "a^2 * x",
        "parameters": {"a": [-5, 5]},
    }
    results = run(
        Study(
            problem=problem,
            solver="hill_climb",
            replicates=8,
            factors={"max_evaluations": [900, 999]},
        ),
        "s",
        client,
    )
    row = analysis.fit_table(results).iloc[0]
    best = analysis.parameter_table(results).value.item()
    assert row.other_solutions[0] == pytest.approx(-best)
    on_its_side = int((results.best_weights * best > 0).sum())
    assert row.runs_by_solution == [on_its_side, 16 - on_its_side]
    assert (row.runs_at_optimum, row.replicates_at_optimum) == (16, 8)
    said = lehr("summary", "s").stdout
    assert "Another solution fits as well" in said
    assert "All runs agree" in said
    assert "share of variance" not in said


def test_settings_are_compared_within_each_problem():
    study = Study(
        problem=python(len), factors={"site": [1, 2], "step_size": [1.0, 2.0]}, replicates=25
    )
    cost = (
        np.array([1, 1e6])[:, None, None]
        * np.array([1, 3])[:, None]
        * np.exp(0.1 * NOISE[:4].reshape(2, 2, 25))
    )
    arrays = {
        "cost": cost,
        "evaluations": cost * 0 + [[9], [1]],
        "status": np.ones(cost.shape, int),
    }
    dims = ("site", "step_size", "replicate")
    results = xr.Dataset(
        {k: (dims, v) for k, v in arrays.items()}, study.factors, {"study": study.to_json()}
    )
    said = " ".join(analysis.findings(results))
    assert "step_size matters: cost is 3.04 times as high" in said
    assert "site matters" not in said
    assert "site =" not in said
    assert analysis.best_cells(analysis.across_problems(results)).typical.tolist() == pytest.approx(
        [1, 3], rel=0.05
    )


def test_a_summary_warns_of_chains_that_cannot_be_trusted(client):
    run(
        Study(problem="peaks", solver={"hold_temperature": 1, "step_size": 0.01}, replicates=4),
        "held",
        client,
    )
    said = lehr("summary", "held").stdout
    assert "do not trust" in said
    assert "sees one mode" in said
    run(
        Study(
            problem="peaks",
            solver={"kind": "tempering", "hold_temperature": 1, "max_evaluations": 100_000},
            replicates=4,
        ),
        "t",
        client,
    )
    said = lehr("summary", "t", "--parameters", "p.csv").stdout
    assert "do not trust" not in said
    assert "round trips" in said
    assert (
        Path("p.csv")
        .read_text()
        .startswith("parameter,value,standard_error,at_bound,mean,sd,low,high,r_hat,ess")
    )


def test_the_documented_way_to_hand_samples_to_arviz(client):
    page = (Path(__file__).parents[3] / "docs/analysis.md").read_text()
    first, second = page.partition("samples to ArviZ:")[2].split("```")[1].splitlines()[1:]
    x = np.arange(5.0)
    problem = {"kind": "formula", "data": {"x": x, "y": 1 + 2 * x}, "response": "y", "sigma": 0.1}
    problem |= {"formula": "a + b * x", "parameters": {"a": [-5, 5], "b": [-5, 5]}}
    solver = {"kind": "tempering", "max_evaluations": 50_000}
    results = run(Study(problem=problem, solver=solver, replicates=2), "s.zarr", client).load()
    with warnings.catch_warnings(action="ignore"):
        exec(first, names := {"results": results, "arviz": importlib.import_module("arviz")})
        table = eval(second, names)
    assert table["mean"].astype(float).to_dict() == pytest.approx({"a": 1, "b": 2}, abs=0.03)

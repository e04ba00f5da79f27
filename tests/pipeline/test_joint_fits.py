"""`per`: parameters with a value for each group, beside shared ones."""

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse
from tables import BOUNDS, SURE, decay, formula, function, long_table

from commands import lehr
from lehr.pipeline import predict, report, run
from lehr.studies import Study, StudyError, analysis
from lehr.studies.execution import Batch, load_study, solve
from lehr.studies.solvers import SOLVERS

PER_SITE = {"per": "site"}
JOINT = BOUNDS | {
    "a": {"lower": 0, "upper": 100} | PER_SITE,
    "k": {"lower": 0, "upper": 10} | PER_SITE,
}


def by_scipy(table, loss="linear"):
    """a for each site, k for each site, and c; their errors; and the cost."""
    codes, sites = pd.factorize(table.site)
    x, y, count = table.x.to_numpy(), table.y.to_numpy(), len(sites)
    own = sparse.csr_array((np.ones(len(x)), (np.arange(len(x)), codes)))

    def jacobian(w):
        fall = np.exp(-w[count + codes] * x)[:, None]
        columns = [own * fall, own * (-w[codes] * x)[:, None] * fall, np.ones((len(x), 1))]
        return sparse.hstack(columns).toarray()

    found = optimize.least_squares(
        lambda w: decay(x, w[codes], w[count + codes], w[-1]) - y,
        np.r_[np.full(count, 5), np.ones(count + 1)],
        jacobian,
        loss=loss,
        ftol=1e-13,
    )
    variance = 2 * found.cost / (len(x) - len(found.x))
    return (
        found.x,
        np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac))),
        2 * found.cost,
    )


def solved(problem, solver=SURE):
    (outcome,) = solve(load_study(Study(problem=problem, solver=solver)), Batch([(0,)], [[0]]))
    return outcome


def test_puromycin_has_its_published_answer(reference_data):
    problem = {
        "kind": "formula",
        "data": str(reference_data / "r" / "Puromycin.csv"),
        "response": "rate",
        "formula": "top * conc / (K + conc)",
        "parameters": {"top": {"lower": 0, "upper": 500, "per": "state"}, "K": [0, 5]},
        "derived": {"gain": "top[treated] - top['untreated']", "twice": "2 * top"},
    }
    results = run(Study(problem=problem, solver=SURE), "s.zarr")
    table, covariance = analysis.parameter_table(results), analysis.covariance(results).to_numpy()
    assert table.index.tolist()[:4] == ["top[treated]", "top[untreated]", "K", "gain"]
    np.testing.assert_allclose(table.value[:3], [208.63, 166.60, 0.05797], rtol=1e-4)
    np.testing.assert_allclose(table.standard_error[:3], [5.80, 5.81, 0.00591], rtol=1e-3)
    variance = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    np.testing.assert_allclose(table.standard_error["gain"] ** 2, variance)
    np.testing.assert_allclose(table.value["twice[untreated]"], 2 * 166.60, rtol=1e-4)
    curve = predict("s.zarr", {"conc": [1e6, 1e6], "state": ["untreated", "treated"]})
    np.testing.assert_allclose(curve.standard_error, table.standard_error[1::-1], rtol=1e-4)
    with pytest.raises(StudyError, match="no state = heated"):
        predict("s.zarr", {"conc": [1], "state": "heated"})


@pytest.mark.parametrize("kind", ["formula", "python", "numba"])
def test_each_kind_of_model_gets_a_value_for_each_row(kind):
    table = long_table(4)
    model = numba.njit(decay) if kind == "numba" else decay
    problem = formula(table) if kind == "formula" else function(table, model)
    values, _, cost = by_scipy(table)
    outcome = solved(problem | {"parameters": JOINT})
    np.testing.assert_allclose(outcome.best_weights, values, rtol=1e-4)
    np.testing.assert_allclose(outcome.best_cost, cost, rtol=1e-9)


@pytest.mark.slow
def test_two_hundred_groups_take_few_calls_and_get_their_errors():
    table = long_table(200)
    results = run(Study(problem=formula(table, parameters=JOINT), solver=SURE), "s.zarr")
    values, errors, _ = by_scipy(table)
    assert results.evaluations.max() < 20 * 401  # as many dense Jacobians would take
    np.testing.assert_array_less(np.abs(results.fit_value - values), 1e-3 * errors)
    np.testing.assert_allclose(results.fit_error, errors, rtol=1e-3)
    assert "k has 200 values, one for each site" in lehr("summary", "s.zarr").stdout
    assert "The 12 of 200 groups with the largest residuals" in report("s.zarr").read_text()


def test_every_group_finds_its_own_narrow_peak():
    random, x = np.random.default_rng(0), np.linspace(0, 10, 60)
    centres = random.uniform(1, 9, 40)
    y = np.exp(-(((x - centres[:, None]) / 0.7) ** 2)) + random.normal(0, 0.02, (40, 60))
    data = {"site": np.repeat(range(40), 60), "x": np.tile(x, 40), "y": y.ravel()}
    parameters = {"m": {"lower": 0, "upper": 10} | PER_SITE, "w": [0.1, 3]}
    outcome = solved(formula(data, formula="exp(-((x - m) / w)^2)", parameters=parameters))
    np.testing.assert_allclose(outcome.best_weights, [*centres, 0.7], atol=0.03)


def sines(frequencies):
    random = np.random.default_rng(0)
    site, x = np.repeat(range(30), 20), random.uniform(0, 10, 600)
    y = 2 * np.sin(frequencies[site] * x + random.uniform(0, 6, 30)[site])
    return {"site": site, "x": x, "y": y + random.normal(0, 0.1, 600)}


@pytest.mark.parametrize("is_shared", [True, False])
@pytest.mark.slow
def test_a_frequency_is_found_among_its_many_valleys(is_shared):
    frequencies = np.full(30, 7.3) if is_shared else np.linspace(1, 12, 30)
    parameters = {
        "w": {"lower": 0.5, "upper": 15} | ({} if is_shared else PER_SITE),
        "p": {"lower": 0, "upper": 2 * np.pi, "periodic": True} | PER_SITE,
        "a": [0, 10],
    }
    problem = formula(sines(frequencies), formula="a * sin(w * x + p)", parameters=parameters)
    found = solved(problem).best_weights[: 1 if is_shared else 30]
    np.testing.assert_allclose(found, frequencies[: len(found)], atol=0.03)


def test_a_search_that_ran_out_and_a_bad_group_are_warned_of():
    table = long_table(6, shuffled=False)
    table.loc[table.site == "s5", "y"] += np.resize([0.6, -0.6], 11)
    solver = {"kind": "auto", "agreement": 50, "max_evaluations": 1000}
    parameters = JOINT | {"c": {"lower": -9, "upper": 9} | PER_SITE}
    run(Study(problem=formula(table, parameters=parameters), solver=solver), "s.zarr")
    said = lehr("summary", "s.zarr").stdout
    assert "spent its budget before its starts agreed" in said
    assert "the median group's in 1 group: site = s5." in said


@pytest.mark.parametrize(
    "changes",
    [
        {"loss": "soft_l1", "sigma": 0.05},
        {"loss": "poisson", "response": "count", "formula": "10 * (a * exp(-k * x) + c)"},
        {"parameters": JOINT | {"k": JOINT["k"] | {"prior": {"mean": 0.8, "sd": 0.02}}}},
        {"parameters": JOINT | {"k": {"lower": 0.01, "upper": 0.8, "scale": "log"} | PER_SITE}},
        {"parameters": JOINT | {"c": {"lower": -9, "upper": 9, "per": "late"}}},
    ],
    ids=["robust", "counts", "prior", "log at a bound", "two columns"],
)
@pytest.mark.slow
def test_the_joint_search_ends_where_a_dense_one_does(changes):
    table = long_table(3).assign(count=lambda t: np.round(10 * t.y.abs()), late=lambda t: t.x > 3)
    problem = formula(table, **{"parameters": JOINT} | changes)
    dense = solved(problem, {"kind": "least_squares", "max_evaluations": 3000})
    assert solved(problem).best_cost == pytest.approx(dense.best_cost, rel=1e-6)


def test_a_model_that_mixes_its_groups_is_noticed_and_still_fitted():
    def mixing(x, a, k, c):
        return decay(x, (a + a.mean()) / 2, k, c)

    table = long_table(3)
    outcome = solved(function(table, mixing, parameters=JOINT))
    assert any("cannot fit the groups side by side" in notice for notice in outcome.notices)
    assert outcome.best_cost == pytest.approx(by_scipy(table)[2], rel=1e-7)


@pytest.mark.parametrize("kind", sorted(SOLVERS.keys() - {"direct", "custom"}))
def test_every_solver_reports_the_true_cost_of_a_joint_fit(kind):
    table = long_table(2)
    own = {"tempering": {"sample_count": 20}, "exhaustive": {"grid_points": 3}}.get(kind, {})
    problem = formula(table, parameters=JOINT, sigma=1)
    outcome = solved(problem, {"kind": kind, "max_evaluations": 1500} | own)
    w, codes = outcome.best_weights, pd.factorize(table.site)[0]
    cost = ((decay(table.x, w[codes], w[2 + codes], w[4]) - table.y) ** 2).sum()
    assert outcome.best_cost == pytest.approx(cost)


def test_each_instrument_can_have_its_own_noise_and_a_label_is_no_position():
    random = np.random.default_rng(0)
    data = {"site": np.tile([2, 1], 30), "y": random.normal(0, np.tile([3, 0.5], 30))}
    parameters = {
        "m": {"lower": -9, "upper": 9} | PER_SITE,
        "s": {"lower": 0.01, "upper": 9} | PER_SITE,
    }
    problem = formula(data, formula="m", parameters=parameters, sigma={"formula": "s"})
    halves = data["y"].reshape(-1, 2)
    np.testing.assert_allclose(
        solved(problem).best_weights, [*halves.mean(0), *halves.std(0)], 1e-3
    )
    held = solved(problem | {"constraints": ["m[1] >= 2"]}).best_weights
    np.testing.assert_allclose(held[:2], [halves.mean(0)[0], 2], atol=1e-2)


def test_each_group_of_a_factor_has_its_own_labels():
    table = long_table(5).assign(plate=lambda t: np.where(t.site < "s2", "first", "second"))
    factors = {"plate": {"column": "plate"}}
    results = run(
        Study(problem=formula(table, parameters=JOINT), solver=SURE, factors=factors), "s.zarr"
    )
    found = analysis.parameter_table(results).loc["second"]
    assert found.index.tolist()[:3] == ["a[s2]", "a[s3]", "a[s4]"]
    np.testing.assert_allclose(found.standard_error, by_scipy(table[table.site >= "s2"])[1], 1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": BOUNDS | {"a": JOINT["a"] | {"size": 2}}}, "no size"),
        ({"parameters": BOUNDS | {"a": JOINT["a"] | {"per": "sight"}}}, "no column 'sight'"),
        ({"constraints": ["a[s9] > 1"]}, "s9 is no label of site"),
        ({"derived": {"first": "a[0]"}}, "0 is no label of site"),
    ],
)
def test_bad_input_is_refused_before_any_work(changes, words):
    with pytest.raises(StudyError, match=words):
        run(Study(problem=formula(long_table(2), **{"parameters": JOINT} | changes)), "s.zarr")


def test_the_plots_x_is_the_users_choice_and_never_the_row_number():
    table = long_table(2).assign(z=lambda t: np.cos(7 * t.y))
    run(Study(problem=formula(table, formula="a * exp(-k * x) + c * z"), solver=SURE), "s.zarr")
    assert "--x COLUMN" in report("s.zarr").read_text()
    assert "depends on other columns too" in report("s.zarr", x="z").read_text()
    assert "no column of numbers named 'q'" in lehr("report", "s.zarr", "--x", "q", expect=2).stderr

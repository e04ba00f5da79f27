"""Constraints and equalities: optima, errors and samples, against closed forms and SciPy."""

import numba
import numpy as np
import pytest
from scipy import integrate, linalg, optimize

from calibration import solved
from direct import load, one
from lehr.studies import Study, StudyError
from lehr.studies.analysis.derived_errors import derived_fit
from lehr.studies.execution import load_study
from lehr.studies.execution.survey import survey

RANDOM = np.random.default_rng(3)
SPECTRA = RANDOM.uniform(0, 1, (12, 3))
NOISE = RANDOM.normal(0, 0.02, 12)
AUTO = {"kind": "auto", "max_evaluations": 1500}
SHARES = {"share": {"lower": 0, "upper": 1, "size": 3}}


def mixture(share, p, q, r):
    return share[0] * p + share[1] * q + share[2] * r


def mixing(truth, way="python", **keys):
    table = dict(zip("pqr", SPECTRA.T, strict=True)) | {"y": SPECTRA @ truth + NOISE}
    problem = {"data": table, "response": "y", "sigma": 0.02, "parameters": SHARES}
    problem |= {"constraints": ["sum(share) == 1"]} | keys
    if way == "formula":
        return problem | {"kind": way, "formula": "share[0] * p + share[1] * q + share[2] * r"}
    return problem | {
        "kind": "python",
        "function": numba.njit(mixture) if way == "numba" else mixture,
    }


def held(truth, normals, limits):
    """The least-squares values and covariance under normals @ values = limits."""
    start, free = np.linalg.lstsq(normals, limits)[0], linalg.null_space(normals)
    reduced = SPECTRA @ free
    values = start + free @ np.linalg.lstsq(reduced, SPECTRA @ (truth - start) + NOISE)[0]
    return values, 0.02**2 * free @ np.linalg.inv(reduced.T @ reduced) @ free.T


def cost_of(function, constraints, **parameters):
    return {
        "kind": "python",
        "function": function,
        "parameters": parameters,
        "constraints": constraints,
    }


def notices(problem, solver="auto"):
    return " ".join(survey(load_study(Study(problem=problem, solver=solver))).notices)


@pytest.mark.parametrize("way", ["python", "numba", "formula"])
def test_a_linear_equality_gives_the_closed_form(way):
    truth = np.array([0.2, 0.3, 0.5])
    values, covariance = held(truth, np.ones((1, 3)), [1])
    run, fit = solved(mixing(truth, way), AUTO)
    np.testing.assert_allclose(run.best_weights, values, atol=1e-7)
    np.testing.assert_allclose(fit.correlation * np.outer(fit.errors, fit.errors), covariance, 1e-5)
    assert (fit.freedom, fit.remarks) == (10, [""] * 3)


@pytest.mark.parametrize("absent", range(3))
def test_it_does_not_matter_which_share_ends_on_its_bound(absent):
    truth = np.roll([-0.2, 0.7, 0.5], absent)
    values, covariance = held(truth, np.array([np.ones(3), np.eye(3)[absent]]), [1, 0])
    run, fit = solved(mixing(truth), AUTO)
    np.testing.assert_allclose(run.best_weights, values, atol=1e-7)
    assert fit.remarks[absent] == "at lower bound"
    expected = np.sqrt(np.delete(covariance.diagonal(), absent))
    np.testing.assert_allclose(np.delete(fit.errors, absent), expected, 1e-4)


def test_errors_hold_where_two_constraints_block_a_parameter_both_ways():
    truth = np.array([0.5, 0.7, 0.9])
    constraints = ["share[0] + share[1] <= 1", "share[0] >= share[2]"]
    values, covariance = held(truth, np.array([[1, 1, 0], [1, 0, -1]]), [1, 0])
    run, fit = solved(mixing(truth, constraints=constraints), AUTO)
    np.testing.assert_allclose(run.best_weights, values, atol=1e-6)
    np.testing.assert_allclose(fit.errors, np.sqrt(covariance.diagonal()), 1e-3)


@pytest.mark.parametrize("returns", ["predictions", "log_likelihood"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.slow
def test_a_curved_equality_gives_the_errors_of_its_angle(unit, returns):
    first, second = SPECTRA.T[:2]
    data, points = 0.6 * first + 0.8 * second + NOISE, []

    def model(a, b):
        points.append([a / unit, b / unit])
        predicted = (a * first + b * second) / unit
        return (
            predicted if returns == "predictions" else -(((predicted - data) / 0.02) ** 2).sum() / 2
        )

    def by_angle(_, angle):
        return np.cos(angle) * first + np.sin(angle) * second

    (angle,), [[variance]] = optimize.curve_fit(by_angle, data, data, [1], 0.02 + 0 * data, True)
    bounds = [-2 * unit, 2 * unit]
    problem = cost_of(model, [f"a**2 + b**2 == {unit**2}"], a=bounds, b=bounds)
    problem |= {"data": data, "sigma": 0.02} if returns == "predictions" else {"returns": returns}
    run, fit = solved(problem, AUTO)
    np.testing.assert_allclose(run.best_weights / unit, [np.cos(angle), np.sin(angle)], 1e-6)
    expected = variance**0.5 * np.array([np.sin(angle), np.cos(angle)])
    np.testing.assert_allclose(
        fit.errors / unit, expected, 1e-3 if returns == "predictions" else 0.03
    )
    assert np.abs(np.sum(np.square(points), axis=1) - 1).max() <= 2.001e-9


@pytest.mark.parametrize("prior", [None, {"mean": 0.4, "sd": 0.2}])
@pytest.mark.slow
def test_samples_and_evidence_under_an_equality_equal_quadrature(prior):
    def log_likelihood(a, b, c):
        return np.log(a * b**2 * c**4 + 1e-300)

    def density(a, b, power=0):
        c = 1 - a - b
        return np.exp(-(((c - 0.4) / 0.2) ** 2) / 2 * bool(prior)) * (a * b**2 * c**4) ** power

    def integral(function):
        return integrate.dblquad(function, 0, 1, 0, lambda b: 1 - b)[0]

    last = {"lower": 0, "upper": 1} | ({"prior": prior} if prior else {})
    problem = cost_of(log_likelihood, ["a + b + c == 1"], a=[0, 1], b=[0, 1], c=last)
    run = one(problem | {"returns": "log_likelihood"}, kind="tempering", max_evaluations=60_000)
    samples, mass = run.arrays["samples"], integral(lambda a, b: density(a, b, 1))
    np.testing.assert_allclose(samples.sum(axis=1), 1, atol=1e-14)
    mean = integral(lambda a, b: (1 - a - b) * density(a, b, 1)) / mass
    assert samples[:, 2].mean() == pytest.approx(mean, abs=0.025)
    assert run.arrays["log_evidence"] == pytest.approx(np.log(mass / integral(density)), abs=0.15)


def test_whole_numbers_meet_an_equality_exactly():
    whole = {"lower": 0, "upper": 20, "integer": True}
    problem = cost_of(
        lambda a, b, c: a * a + b * b + c * c, ["2*a + 3*b + 5*c == 41"], a=whole, b=whole, c=whole
    )
    best = min(sum(np.square(v)) for v in np.ndindex(21, 21, 21) if np.dot(v, [2, 3, 5]) == 41)
    for solver in ({"kind": "exhaustive"}, AUTO):
        run = one(problem, **solver)
        assert (run.best_cost, run.best_weights @ [2, 3, 5]) == (best, 41)


def test_an_equality_keeps_an_order_and_a_log_scale():
    for extra in ({"order": "decreasing"}, {"scale": "log", "lower": 1e-6}):
        problem = mixing(np.array([0.2, 0.5, 0.3]), parameters={"share": SHARES["share"] | extra})
        normals = [[1, 1, 1], [1, -1, 0]][: 1 + ("order" in extra)]
        values, covariance = held(
            np.array([0.2, 0.5, 0.3]), np.array(normals), [1, 0][: len(normals)]
        )
        run, fit = solved(problem, AUTO)
        np.testing.assert_allclose(run.best_weights, values, atol=1e-6)
        np.testing.assert_allclose(fit.errors, np.sqrt(covariance.diagonal()), 1e-3)


def test_many_shares_are_found_though_their_region_is_a_speck_of_the_bounds():
    target = np.r_[RANDOM.dirichlet(np.ones(10)) + 0.01, -0.1, -0.2]
    problem = cost_of(
        lambda share: ((share - target) ** 2).sum(),
        ["sum(share) == 1"],
        share={"lower": 0, "upper": 1, "size": 12},
    )
    expected = np.r_[target[:10] - 0.01, 0, 0]
    np.testing.assert_allclose(one(problem, **AUTO).best_weights, expected, atol=1e-5)


def test_a_start_meets_an_equality_or_is_refused():
    problem = mixing(np.array([0.2, 0.3, 0.5]))
    for start in ({"share[1]": 0.25, "share[2]": 0.5}, [0.25, 0.25, 0.5]):
        run = one(problem, kind="auto", start=start, max_evaluations=1)
        np.testing.assert_allclose(run.best_weights, [0.25, 0.25, 0.5])
    with pytest.raises(StudyError, match=r"start breaks 'sum\(share\) == 1'"):
        one(problem, kind="auto", start=[0.2, 0.2, 0.2])


@pytest.mark.parametrize(
    "pair",
    [["a + b <= 1", "a + b >= 1"], ["a + b <= 1", "2 <= 2*b + 2*a"], ["abs(a + b - 1) <= 0"]],
)
def test_two_inequalities_with_no_room_are_an_equality(pair):
    problem = cost_of(lambda a, b: a * a + 3 * b * b, pair, a=[0, 1], b=[0, 1])
    assert "as an equality" in notices(problem, "anneal")
    np.testing.assert_allclose(
        one(problem, kind="cma", max_evaluations=500).best_weights, [0.75, 0.25], 1e-4
    )


def test_a_region_with_little_room_is_never_searched_in_silence():
    def of(*constraints, high=1):
        bounds = [0, high]
        return cost_of(
            lambda a, b, c: (a - 0.3) ** 2 + b * c, list(constraints), a=bounds, b=bounds, c=bounds
        )

    assert "may hardly move" in notices(of("abs(a*a + b*b - 0.5) <= 1e-6"), "anneal")
    assert not notices(of("abs(a*a + b*b - 0.5) <= 1e-6"))
    assert not notices(of("a + b <= 1"), "anneal")
    assert "no room" not in notices(of("a + b <= 1", high=1e12), "anneal")
    for constraints in (["a*a + b*b == 0.5"], ["a <= b", "b <= c", "c <= a"]):
        with pytest.raises(StudyError, match=r"no room for the steps of anneal|No point was found"):
            load(Study(problem=of(*constraints)))


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (["a + b == 1", "2*a + 2*b == 3"], "contradicts"),
        (["a + b == 3"], "No point within the bounds"),
        (["a*b == 2"], "No point within the bounds"),
        (["a != b"], "must compare with"),
    ],
)
def test_equalities_that_cannot_be_met_are_refused(constraints, message):
    with pytest.raises(StudyError, match=message):
        load(Study(problem=cost_of(lambda a, b: a, constraints, a=[0, 1], b=[0, 1]), solver="auto"))


@pytest.mark.parametrize("seed", range(6))
def test_random_convex_problems_reach_scipys_optimum_in_few_calls(seed):
    random = np.random.default_rng(seed)
    root, target = random.normal(size=(5, 5)), 3 * random.normal(size=5)
    normal, units = random.normal(size=5), 10.0 ** random.integers(-6, 7, 5)
    plain = [f"(x[{k}] / {unit})" for k, unit in enumerate(units)]
    texts = [
        " + ".join(f"{x}**2" for x in plain) + " <= 4",
        " + ".join(f"{n} * {x}" for n, x in zip(normal, plain, strict=True))
        + (" == 1" if seed % 2 else " >= 1"),
    ]

    def cost(x):
        return np.sum((root @ (x - target)) ** 2)

    def checked(x):
        assert np.sum((x / units) ** 2) <= 4 + 1e-12
        assert normal @ (x / units) >= 1 - 1e-12
        return cost(x / units)

    rules = [
        {"type": "ineq", "fun": lambda x: 4 - x @ x},
        {"type": "eq" if seed % 2 else "ineq", "fun": lambda x: normal @ x - 1},
    ]
    expected = optimize.minimize(cost, np.zeros(5), constraints=rules, tol=1e-12).fun
    problem = cost_of(checked, texts, x={"lower": list(-5 * units), "upper": list(5 * units)})
    assert one(problem, kind="auto", max_evaluations=150).best_cost == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e-6, 1])
@pytest.mark.slow
def test_a_term_that_equals_zero_holds_in_small_units(unit):
    problem = {
        "kind": "python",
        "function": lambda x, y: (x / unit - 2) ** 2 + (y / unit - 1) ** 2,
        "parameters": {"x": [-10 * unit, 10 * unit], "y": [-10 * unit, 10 * unit]},
        "constraints": ["x * y == 0"],
    }
    np.testing.assert_allclose(one(problem, **AUTO).best_weights / unit, [2, 0], atol=1e-5)


def test_a_quantity_that_an_equality_holds_is_not_called_curved():
    derived = {"all": "sum(share)", "two": "share[0] + share[1]"}
    problem = mixing([0.2, 0.3, 0.5], derived=derived)
    quantities = load(Study(problem=problem)).problem(()).derived_quantities()
    fit = solved(problem, AUTO)[1]
    found = derived_fit(quantities, fit)
    assert found.remarks == ["at a constraint", ""]
    assert found.errors[1] == pytest.approx(fit.errors[2])


@pytest.mark.parametrize(
    "circle", ["1e10 * (x^2 + y^2 - 1) == 0", "(x^2 + y^2 - 1) / 1e-7 == 0", "x^2 + y^2 == 1"]
)
def test_a_factor_before_an_equality_changes_nothing(circle):
    problem = cost_of(lambda x, y: x + y, [circle], x=[-5, 5], y=[-5, 5])
    assert one(problem, kind="auto", agreement=4).best_cost == pytest.approx(-(2**0.5), rel=1e-7)


def test_an_equality_that_rounding_hides_is_met_or_is_not_searched_in_silence():
    problem = cost_of(lambda x, y: x + y, ["1e12 * log(x^2 + y^2) == 0"], x=[-5, 5], y=[-5, 5])
    notices = survey(load_study(Study(problem=problem, solver=AUTO))).notices
    is_warned = "few random starts" in " ".join(notices)
    assert is_warned or one(problem, **AUTO).best_cost == pytest.approx(-(2**0.5), rel=1e-6)


@pytest.mark.parametrize("way", [lambda function: function, numba.njit], ids=["python", "numba"])
@pytest.mark.parametrize(
    ("limit", "lowest"),
    [
        ("0.1 * x + 0.1 * y <= 0.3", -9),
        ("3.3 >= 1.1 * (x + y)", -9),
        ("0.1 + 0.7 * x + 9 * y < 0.8", 0),
    ],
)
def test_whole_numbers_meet_a_decimal_limit_as_it_is_typed(way, limit, lowest):
    whole = {"lower": 0, "upper": 10, "integer": True}
    problem = cost_of(way(lambda x, y: -3.0 * x - 2 * y), [limit], x=whole, y=whole)
    assert one(problem, kind="exhaustive").best_cost == lowest

"""What every solver promises, on every problem that it accepts."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special

from direct import Watched, assert_same_outcome, load, model_of, one, python, shrinking_steps
from lehr.studies import Study, StudyError
from lehr.studies.solvers import SOLVERS

BUDGET = 1500
X = np.linspace(0, 1, 6)
SPARSE = scipy.sparse.random_array((3000, 2100), density=0.002, rng=0)
PROBLEMS = {
    "strata": {"upper": 2},
    "linear": {"kind": "linear", "matrix": np.vander(X, 3), "data": np.cos(X), "upper": 0.9},
    "sparse": {"kind": "linear", "matrix": SPARSE, "data": np.ones(3000), "upper": 1},
    "formula": {
        "kind": "formula",
        "data": {"x": X, "y": np.exp(X)},
        "response": "y",
        "formula": "a + log(b + x)",
        "parameters": {"a": [0, 3], "b": [-1, 3]},
    },
    "cost": python(lambda w: float(np.sin(3 * w).sum())),
    "data": python(lambda w: w[0] * np.exp(w[1] * X), data=2 - X),
    **{name: name for name in ("two_wells", "peaks", "polynomial", "ray_design", "statics")},
}
REFUSED = {
    "direct": PROBLEMS.keys() - {"strata", "linear", "sparse"},
    "annit": {"sparse", "cost", "peaks", "ray_design", "statics"},
    "exhaustive": {"strata", "sparse", "ray_design", "statics"},
    "least_squares": {"cost", "peaks", "ray_design", "statics"},
}
NEEDS = {"tempering": {"sample_count": 20}, "custom": {"algorithm": shrinking_steps}}
VARIANTS = [
    *({"kind": kind} | NEEDS.get(kind, {}) for kind in SOLVERS),
    {"kind": "anneal", "preset": "robust"},
    {"kind": "anneal", "precision": "float32", "moves": "heat_bath"},
    *(
        {"kind": "genetic", "genes": genes, "population": 20}
        for genes in ("binary", "gray", "integer", "real")
    ),
]
CASES = [
    pytest.param(
        name, solver, id=f"{name}-{'-'.join(str(v) for v in solver.values() if not callable(v))}"
    )
    for name in PROBLEMS
    for solver in VARIANTS
    if name not in REFUSED.get(solver["kind"], ())
    # Their dense algebra takes minutes on so many parameters.
    and not (name == "sparse" and solver["kind"] in ("cma", "least_squares"))
]


def _label(solver):
    return "-".join(str(value) for value in solver.values() if not callable(value))


@pytest.mark.parametrize(("name", "solver"), CASES)
def test_contract(name, solver):
    problem = PROBLEMS[name]
    if solver["kind"] != "direct":
        solver = solver | {"max_evaluations": BUDGET}
    if solver["kind"] == "exhaustive":
        solver = solver | {"grid_points": 4}
    model, watched = model_of(problem), None
    if name in ("cost", "data"):
        watched = Watched(problem["function"])
    run = one(problem | {"function": watched} if watched else problem, **solver)

    points = np.array([run.weights, run.best_weights, *(watched.points if watched else ())])
    assert ((model.lower <= points) & (points <= model.upper)).all()
    assert not model.discrete or (points == points.round()).all()
    assert 1 <= run.evaluations <= BUDGET
    assert watched is None or run.evaluations == len(watched.points)
    assert run.best_cost == model.cost(run.best_weights) <= run.cost == model.cost(run.weights)
    room = load(Study(problem=problem, solver=solver)).cell(()).solver.sizes()["level"]
    assert len(run.arrays["trace_cost"]) == len(run.arrays["trace_weights"]) == run.levels <= room
    assert_same_outcome(run, one(problem, **solver))


@pytest.mark.parametrize("kind", sorted(SOLVERS.keys() - {"direct"}))
def test_a_models_error_reaches_the_caller(kind):
    def breaks(weights):
        return weights / (len(watched.points) < 9 or int("ninth"))

    watched = Watched(breaks)
    with pytest.raises(ValueError, match="ninth"):
        one(python(watched, data=[0, 0]), kind=kind, **NEEDS.get(kind, {}))


@pytest.mark.parametrize(
    "solver",
    [
        *({"kind": kind} | NEEDS.get(kind, {}) for kind in SOLVERS if kind != "anneal"),
        {"preset": "robust"},
        {"preset": "robust", "polish": True},
    ],
    ids=_label,
)
@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("rescaled", ["data", "parameters"])
def test_success_does_not_depend_on_units(solver, unit, rescaled):
    def error(data_unit, units):
        matrix, truth = np.vander(X, 2) * data_unit / units, np.array([0.31, 0.57]) * units
        problem = {"kind": "linear", "matrix": matrix, "data": matrix @ truth, "upper": units}
        if solver.get("kind") != "direct":
            problem = python(lambda w: matrix @ w, 0, units, data=matrix @ truth)
        budget = {} if solver.get("kind") in ("direct", "exhaustive") else {"max_evaluations": 3000}
        return np.abs(one(problem, **solver, **budget).best_weights / truth - 1).max()

    scaled = error(unit, np.ones(2)) if rescaled == "data" else error(1, np.array([unit, 1 / unit]))
    assert scaled < max(10 * error(1, np.ones(2)), 1e-6) < 1


WIDE = {"lower": 0.01, "upper": 10, "size": 2}
WHOLE = {"lower": 0, "upper": 6, "integer": True}
FEATURES = {
    "log": {"parameters": {"v": WIDE | {"scale": "log"}, "c": 0.5}},
    "order": {"parameters": {"v": WIDE | {"order": "decreasing"}, "c": [0, 1]}},
    "integer": {"parameters": {"v": WIDE, "c": WHOLE}},
    "integers in order": {
        "parameters": {"v": WHOLE | {"size": 2, "order": "decreasing"}, "c": 0.5}
    },
    "prior": {"parameters": {"v": WIDE | {"prior": {"mean": 3, "sd": 2}}, "c": 0.5}},
    "constraints": {"parameters": {"v": WIDE, "c": 0.5}, "constraints": ["v[0] * v[1] > 60"]},
    "loss": {"parameters": {"v": WIDE, "c": 0.5}, "loss": "huber", "sigma": 2},
    "reject_on": {"parameters": {"v": WIDE, "c": 0.5}, "reject_on": ["OverflowError"]},
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("solver", [*VARIANTS, {"kind": "anneal", "polish": True}], ids=_label)
def test_every_solver_gets_every_feature_or_refuses_it(solver, feature):
    points = []

    def line(v, c):
        points.append([*v, c])
        if feature == "reject_on" and v[0] > 7:
            raise OverflowError
        return v[0] + v[1] * X + c

    def cost(values):
        residuals = (values[0] + values[1] * X + values[2] - (2 + 3 * X)) / problem.get("sigma", 1)
        losses = 2 * scipy.special.huber(1, residuals) if feature == "loss" else residuals**2
        return losses.sum() + (feature == "prior") * (((values[:2] - 3) / 2) ** 2).sum()

    problem = {"kind": "python", "function": line, "data": 2 + 3 * X} | FEATURES[feature]
    solver = solver | {"direct": {}, "exhaustive": {"grid_points": 6}}.get(
        solver["kind"], {"max_evaluations": 600}
    )
    try:
        load(Study(problem=problem, solver=solver))
    except StudyError:
        assert solver["kind"] == "direct" or feature == "integers in order"
        return
    run = one(problem, **solver)
    space, calls = model_of(problem).space, len(points)
    seen = np.array([*points, run.weights, run.best_weights, *run.arrays["trace_weights"]])
    seen = seen[~np.isnan(seen).any(axis=1)]
    assert ((space.lower <= seen) & (seen <= space.upper)).all()
    assert (seen[:, space.is_whole] % 1 == 0).all()
    assert "order" not in feature or (seen[:, 0] >= seen[:, 1]).all()
    assert feature != "constraints" or (seen[:, 0] * seen[:, 1] > 60).all()
    assert calls == run.evaluations or (calls < run.evaluations and model_of(problem).region)
    assert (run.cost, run.best_cost) == pytest.approx(
        (cost(run.weights), cost(run.best_weights)), abs=1e-9
    )
    assert run.arrays.get("rejected", 0) == (feature == "reject_on") * sum(p[0] > 7 for p in points)

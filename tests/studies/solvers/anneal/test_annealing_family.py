"""Each rule against its formula."""

import numba
import numpy as np
import pytest
from scipy.optimize import lsq_linear

from direct import load, model_of, one, outcomes, python, runs, truth_of
from lehr.studies import Study
from lehr.studies.solvers.outcome import Stop
from lehr.studies.streams import Stream

LEVELS = np.arange(12)
SHORT = {"schedule": "fixed", "moves_per_level": 50, "max_levels": 12, "acceptance_tolerance": 0}


@numba.njit
def bowl(weights):
    return (weights**2).sum()


def replay(problem, **solver):
    loaded = load(Study(problem=problem, solver=solver))
    return loaded.cell(()).solver.replay(loaded.model(()), Stream(3, 0))[1]


@pytest.mark.parametrize("problem", ["strata", "peaks"])
@pytest.mark.parametrize(
    ("cooling", "law"),
    [
        ("geometric", lambda n: 0.9**LEVELS),
        ("logarithmic", lambda n: np.minimum(1, np.r_[1, 0.9 / np.log(1 + LEVELS[1:])])),
        ("exponential", lambda n: np.exp(-0.9 * LEVELS ** (1 / n))),
        ("fast", lambda n: 1 / (1 + LEVELS)),
        ("linear", lambda n: 1 - LEVELS / 12),
    ],
)
def test_cooling_laws(problem, cooling, law):
    run = one(problem, cooling=cooling, **SHORT)
    np.testing.assert_allclose(run.arrays["trace_temperature"], 5 * law(run.weights.size))


def test_the_thermodynamic_schedule_is_slower_where_the_specific_heat_is_higher():
    def drops(size):
        settings = {"moves": "adaptive", "thermodynamic_speed": 0.003, "max_levels": 30}
        run = one(
            python(bowl, [-50] * size, 50), schedule="thermodynamic", start=[0] * size, **settings
        )
        return np.median(-np.diff(np.log(run.arrays["trace_temperature"])))

    # Four times the parameters: twice sqrt(C), and four times the relaxation time.
    assert drops(3) / drops(12) == pytest.approx(8, rel=0.4)


@pytest.mark.parametrize("size", [1, 4, 10])
def test_the_specific_heat_of_a_quadratic_is_half_its_dimension(size):
    problem = {"kind": "linear", "matrix": np.eye(size), "data": np.zeros(size), "lower": -np.inf}
    settings = SHORT | {"moves_per_level": 200_000, "step_size": 6}
    traces = one(problem, **settings).arrays
    heat = traces["trace_energy_variance"] / traces["trace_temperature"] ** 2
    assert heat.mean() == pytest.approx(size / 2, rel=0.03)


@pytest.mark.parametrize(
    ("settings", "felt"),
    [
        ({}, lambda cost, rise: rise),
        ({"distortion": "logarithmic"}, lambda c, r: np.log1p(2 * (c + r)) - np.log1p(2 * c)),
        ({"distortion": "exponential"}, lambda c, r: np.exp(-2 * c) - np.exp(-2 * (c + r))),
        ({"distortion": "rational"}, lambda c, r: np.sqrt(c + r) - np.sqrt(c)),
        ({"acceptance": "generalised", "cost_floor": -0.5}, lambda c, r: r / (c + 0.5)),
    ],
)
def test_uphill_moves_are_accepted_at_the_stated_rate(settings, felt):
    held = SHORT | {"moves_per_level": 40_000, "max_levels": 1, "start_temperature": 0.2}
    moves = replay(python(bowl, [-1], [1]), step_size=2, **held, **settings)
    np.testing.assert_allclose(moves["cost"], moves["weights"][:, 0] ** 2)
    before, rise, accepted = moves["cost"][:-1], moves["rise"][1:], moves["accepted"][1:]
    uphill = rise > 0
    expected = np.exp(-felt(before[uphill], rise[uphill]) / 0.2).mean()
    assert accepted[uphill].mean() == pytest.approx(expected, abs=0.012)


@pytest.mark.parametrize(
    ("perturbation", "quartile"), [("uniform", 0.25), ("gaussian", 0.6745), ("cauchy", 1)]
)
def test_perturbations_have_their_width_and_scale_with_temperature(perturbation, quartile):
    settings = SHORT | {"moves_per_level": 20_000, "max_levels": 2, "cooling_rate": 0.5}
    moves = replay("two_wells", perturbation=perturbation, scale_by_temperature=True, **settings)
    medians = np.median(abs(moves["change"].reshape(2, -1)), axis=1)
    np.testing.assert_allclose(medians, 0.1 * quartile * np.array([5, 2.5]), rtol=0.04)


def test_clipping_lands_on_the_bound_and_the_others_do_not():
    for at_bound, lands in (("clip", True), ("reflect", False), ("reject", False)):
        moves = replay(python(bowl, [1], [2]), at_bound=at_bound, step_size=3, **SHORT)
        assert (moves["weights"] == 1).any() == lands
        assert np.isnan(moves["rise"]).any() == (at_bound != "reflect")


@pytest.mark.parametrize(("moves", "most"), [("adaptive", 1), ("transfer", 2), ("triple", 3)])
def test_transfers_keep_the_total_weight_of_a_nonlinear_problem(moves, most):
    steps = np.diff(replay(python(bowl, [-9] * 5, 9), moves=moves, **SHORT)["weights"], axis=0)
    boxes = np.count_nonzero(steps, axis=1)
    assert boxes.max() == most
    np.testing.assert_allclose(steps[boxes > 1].sum(axis=1), 0, atol=1e-13)


@pytest.mark.parametrize("wanted", [0.3, 0.6, 0.9])
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_first_level_accepts_the_wanted_share(wanted, scale):
    problem = python(lambda w: scale * float(w @ w), [-50] * 3, 50)
    settings = {"start": [0, 0, 0], "step_size": 1, "schedule": "fixed", "max_levels": 1}
    found = runs(problem, 5, start_acceptance=wanted, **settings)
    assert np.mean([run.arrays["trace_acceptance"] for run in found]) == pytest.approx(
        wanted, abs=0.06
    )


@pytest.mark.parametrize("problem", ["strata", "two_wells"])
def test_each_way_to_stop(problem):
    assert one(problem, max_levels=3).stop_reason == Stop.MAX_LEVELS
    assert one(problem, min_temperature=4).stop_reason == Stop.MIN_TEMPERATURE
    budgeted = one(problem, max_evaluations=777)
    assert (budgeted.stop_reason, budgeted.evaluations) == (Stop.MAX_EVALUATIONS, 777)
    reached = one(problem, target_cost=0.5)
    assert (reached.stop_reason, reached.best_cost <= 0.5) == (Stop.TARGET_COST, True)
    patient = one(problem, patience=4)
    assert patient.levels >= one(problem).levels + 3
    assert (patient.arrays["trace_acceptance"][-4:] < 0.05).all()
    traces = one(problem, acceptances_per_level=20, max_levels=3).arrays
    assert traces["trace_evaluations"][-1] < 200


def test_restarts_reheat_and_keep_the_best():
    once, again = (runs("two_wells", 20, start_temperature=0.01, restarts=n) for n in (0, 7))
    assert (again[0].arrays["trace_temperature"] == 0.01).sum() == 8
    assert sum(run.cost < 1e-3 for run in once) < 15 < sum(run.cost < 1e-3 for run in again)


@pytest.mark.slow
def test_banchs_three_cooling_rates():
    study = Study.from_catalog("cooling-rates").replace(record="final")
    ends = np.vectorize(lambda run: run.weights[0])(outcomes(study))
    fast, tuned, slow = (abs(ends - 1) < 0.05).mean(axis=1)
    assert (fast, tuned, slow) == pytest.approx((0.62, 0.8, 0.01), abs=0.1)


def random_target(seed):
    random, grid = np.random.default_rng(seed), np.zeros(25)
    grid[random.choice(25, 1 + seed % 3, replace=False)] = 1
    return grid.reshape(5, 5)


@pytest.mark.parametrize("target", ["pair", "row1", "row3", "row5", *map(random_target, range(6))])
@pytest.mark.slow
def test_robust_recovers_the_deep_layers(target):
    for run in runs({"target": target}, 3, preset="robust"):
        assert run.evaluations <= 3_000_000
        np.testing.assert_allclose(run.weights, truth_of({"target": target}), atol=1e-3)


def test_two_wells_has_its_published_minima():
    model = model_of("two_wells")
    assert model.cost(np.array([1.0])) == 0
    assert model.cost(np.array([5.086])) == pytest.approx(0.0404, abs=1e-4)


def test_the_robust_presets_moves_on_a_linear_problem_follow_the_plain_cost():
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(30, 11)), random.normal(size=30)
    problem = {"kind": "linear", "matrix": matrix, "data": data, "lower": -0.1, "upper": 0.3}
    loaded = load(
        Study(problem=problem, solver={"preset": "robust", "max_evaluations": 200_000}, seed=7)
    )
    outcome, moves = loaded.cell(()).solver.replay(loaded.model(()), Stream(7, 0))
    plain = ((moves["weights"] @ matrix.T - data) ** 2).sum(axis=1)
    np.testing.assert_allclose(moves["cost"], plain, rtol=1e-10)
    assert -0.1 <= moves["weights"].min() < moves["weights"].max() <= 0.3
    assert outcome.cost == pytest.approx(
        2 * lsq_linear(matrix, data, (-0.1, 0.3), "bvls").cost, rel=1e-6
    )
    assert outcome.cost == one(problem, preset="robust", max_evaluations=200_000).cost
    # Metropolis: an uphill move within the bounds is taken with probability exp(-rise / T).
    uphill = moves["rise"] > 0
    chances = np.exp(-moves["rise"][uphill] / moves["temperature"][uphill])
    assert moves["accepted"][uphill].sum() == pytest.approx(
        chances.sum(), abs=4 * chances.sum() ** 0.5
    )

import numpy as np
import plain_annealer
import pytest
from scipy import stats

from direct import assert_same_outcome, load, one, outcomes, python, runs
from lehr.studies import Study
from lehr.studies.solvers.outcome import Stop
from lehr.studies.streams import Stream


@pytest.mark.parametrize("schedule", ["equilibrium", "fixed", "quench"])
def test_both_paths_take_the_decisions_of_a_plain_annealer(schedule):
    loaded = load(Study(solver={"schedule": schedule}))
    model, stream = loaded.model(()), Stream(7, 0)
    weights, decisions, levels = plain_annealer.anneal(
        model.matrix, model.data, np.ones(25), stream.key("moves"), 0.1, schedule
    )
    _, moves = loaded.cell(()).solver.replay(model, stream)
    np.testing.assert_array_equal(moves["accepted"], decisions)

    general = python(lambda w: model.matrix @ w, [0] * 25, np.inf, data=model.data)
    for outcome in (one(schedule=schedule), one(general, schedule=schedule)):
        traces = outcome.arrays
        np.testing.assert_allclose(outcome.weights, weights, atol=1e-12)
        np.testing.assert_allclose(traces["trace_cost"], [c[-1] for c in levels], rtol=1e-7)
        np.testing.assert_allclose(
            traces["trace_mean_energy"], list(map(np.mean, levels)), rtol=1e-7
        )
        np.testing.assert_allclose(
            traces["trace_energy_variance"], list(map(np.var, levels)), rtol=1e-5
        )
        assert outcome.stop_reason == Stop.FROZEN


@pytest.mark.parametrize(
    ("settings", "cost", "moves"),
    [
        ({"ratio_tolerance": 0.015}, 3.9e-5, 180_000),
        ({}, 5.1e-5, 126_000),
        ({"ratio_tolerance": 0.05}, 6.4e-5, 103_000),
        ({"step_size": 0.005}, 3.3e-5, 278_000),
        ({"step_size": 0.05}, 2.9e-5, 137_000),
        ({"step_size": 0.05, "start": "uniform", "start_weight": 0.8}, 2.8e-5, 136_000),
        ({"schedule": "fixed"}, 5.2e-5, 158_000),
        ({"schedule": "quench"}, 1.2e-3, 14_000),
    ],
)
@pytest.mark.slow
def test_means_agree_with_an_independent_prototype(settings, cost, moves):
    found = runs(replicates=300, **{"start": "random"} | settings)
    assert np.mean([run.cost for run in found]) == pytest.approx(cost, rel=0.15)
    assert np.mean([run.evaluations for run in found]) == pytest.approx(moves, rel=0.15)


@pytest.mark.slow
def test_float32_really_is_float32_and_costs_about_the_same():
    solver, factors = {"step_size": 0.005, "start_weight": 8}, {"precision": ["float32", "float64"]}
    single, double = outcomes(Study(solver=solver, factors=factors, replicates=150))
    assert (single[0].weights == single[0].weights.astype(np.float32)).all()
    assert (double[0].weights != double[0].weights.astype(np.float32)).any()
    costs = [np.mean([run.cost for run in found]) for found in (single, double)]
    assert costs[0] == pytest.approx(costs[1], rel=0.2)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_a_runs_bits_do_not_depend_on_its_batch(precision):
    factors = {
        "step_size": [0.02, 0.1],
        "schedule": ["fixed", "equilibrium", "quench"],
        "group_size": [250, 77],
        "max_evaluations": [20_003, 10**6],
        "target_cost": [1e-3, 0],
    }
    study = Study(solver={"precision": precision}, factors=factors, seed=7)
    for position, together in np.ndenumerate(outcomes(study)):
        assert_same_outcome(together, one(precision=precision, **study.values_at(position)))


def test_the_three_starts():
    def start(name):
        return one(start=name, start_weight=2, step_size=1e-300, max_evaluations=1).weights

    assert (start("uniform") == 2).all()
    assert 0 < start("random").min() < 1 < 3 < start("random").max() < 4
    ramp = start("skewed").reshape(5, 5)
    assert ramp.mean() == pytest.approx(2)
    assert (np.diff(ramp) < 0).all()


def test_draws_have_their_distributions_and_replicates_are_independent():
    first, second = (
        np.array([plain_annealer.draws(key, move, 25) for move in range(20_000)])
        for key in (Stream(1, 0).key("moves"), Stream(1, 1).key("moves"))
    )
    assert stats.chisquare(np.bincount(first[:, 0].astype(int))).pvalue > 0.001
    assert stats.kstest(first[:, 1] + 0.5, "uniform").pvalue > 0.001
    assert stats.kstest(first[:, 2], "expon").pvalue > 0.001
    correlations = np.corrcoef(np.hstack([first[1:], first[:-1], second[1:]]).T)
    assert np.abs(correlations - np.eye(9)).max() < 0.03

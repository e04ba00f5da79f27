"""A run that resumes from its journal has the bits of one that was never disturbed."""

import time

import numba
import numpy as np
import pytest

from direct import assert_same_outcome, load, one, python, shrinking_steps
from lehr.studies import Study
from lehr.studies.execution import Batch, Journal, journal, solve
from lehr.studies.solvers import SOLVERS

X = np.linspace(0, 1, 6)
NEEDS = {
    "tempering": {"sample_count": 5},
    "custom": {"algorithm": shrinking_steps},
    "exhaustive": {"grid_points": 12},
}
VARIANTS = {kind: {"kind": kind} | NEEDS.get(kind, {}) for kind in SOLVERS if kind != "direct"}
VARIANTS |= {"polish": {"preset": "robust", "polish": True}, "float32": {"precision": "float32"}}


class Killed(BaseException):
    pass


class Slow:
    def __init__(self, killed_at=None, offset=0.0):
        self.calls, self.killed_at, self.offset = 0, killed_at, offset

    def __call__(self, weights):
        self.calls += 1
        if self.calls == self.killed_at:
            raise Killed
        time.sleep(2 * journal.SLOW_CALL)
        if weights[0] < -1.5:
            raise OverflowError
        return weights[0] * np.exp(weights[1] * X) + self.offset


def problem(function):
    return python(function, data=1.5 - X, reject_on=["OverflowError"])


def attempt(problem, solver, parts, identity="same"):
    """Returns the outcome, if the run ends, and what the journal said. `parts` is its shelf."""
    said, loaded = [], load(Study(problem=problem, solver=solver, seed=7))
    kept = Journal(identity, list(parts.values()), parts.clear, said.append)
    try:
        return solve(loaded, Batch([(0,)], [[0]]), journal=kept)[0], said
    except Killed:
        return None, said
    finally:
        kept.save(parts.__setitem__)


@pytest.mark.parametrize("name", VARIANTS)
def test_every_solver_resumes_with_the_same_bits(name):
    solver, parts = VARIANTS[name] | {"max_evaluations": 150}, {}
    calm = one(problem(Slow()), **solver)
    models = [Slow(calm.evaluations // 2), Slow(calm.evaluations // 3), Slow()]
    *killed, (resumed, said) = (attempt(problem(model), solver, parts) for model in models)
    assert killed == [(None, [])] * 2
    assert not said
    assert_same_outcome(resumed, calm)
    # Each kill costs the call that it cut short, and one to see that the model is the same.
    assert sum(model.calls for model in models) <= calm.evaluations + 4


@pytest.mark.parametrize("fault", ["torn", "edited", "other answers"])
def test_a_journal_that_cannot_be_trusted_costs_only_time(fault):
    solver, parts, offset = {"max_evaluations": 80}, {}, float(fault == "other answers")
    attempt(problem(Slow(40)), solver, parts)
    if fault == "torn":
        parts = {name: content[:-9] for name, content in parts.items()}
    model, stale = Slow(offset=offset), set(parts)
    resumed, said = attempt(problem(model), solver, parts, "new" if fault == "edited" else "same")
    assert_same_outcome(resumed, one(problem(Slow(offset=offset)), **solver))
    assert model.calls >= 80
    assert ["starts afresh" in text for text in said] == [True] * (fault != "torn")
    assert not stale & set(parts)


def test_a_journal_is_bounded(monkeypatch):
    monkeypatch.setattr(journal, "MOST_BYTES", 3000)
    solver, parts = {"max_evaluations": 80}, {}
    assert "is full" in attempt(problem(Slow(70)), solver, parts)[1][0]
    assert sum(map(len, parts.values())) < 3000
    assert_same_outcome(attempt(problem(Slow()), solver, parts)[0], one(problem(Slow()), **solver))


@numba.njit
def spinning(weights, turns):
    total = 0.0
    for turn in range(turns):
        total += np.sin(weights[0] + turn * 1e-9) ** 2 + weights[1] ** 2
    return total / turns


def test_a_compiled_model_is_journalled_only_if_it_is_slow():
    solver, sizes = {"max_evaluations": 300}, {}
    for turns in (1, 100_000):
        compiled, parts = python(spinning, arguments={"turns": turns}), {}
        first = attempt(compiled, solver, parts)[0]
        assert_same_outcome(first, one(compiled, **solver))
        assert_same_outcome(first, attempt(compiled, solver, dict(parts))[0])
        sizes[turns] = sum(map(len, parts.values()))
    assert sizes[1] < 1000 < 300 * 30 < sizes[100_000]


def test_a_noisy_run_resumes_with_each_of_its_earlier_draws():
    random, answers = np.random.default_rng(0), []

    def noisy(slow):
        def model(weights):
            answers.append(slow(weights) + 0.01 * random.normal(size=len(X)))
            return answers[-1]

        return python(model, (-1, -2), data=1.5 - X, noisy=True)

    solver, parts = {"kind": "auto", "max_evaluations": 200}, {}
    attempt(noisy(Slow(120)), solver, parts)
    resumed, said = attempt(noisy(Slow()), solver, parts)
    assert not said
    assert len(answers) == resumed.evaluations
    in_turn = iter(list(answers))
    assert_same_outcome(
        resumed, one(python(lambda w: next(in_turn), (-1, -2), data=1.5 - X, noisy=True), **solver)
    )

"""Cells that lehr computes once, and copies, really are equal."""

import random
import typing

import numpy as np
import pytest

from contract import NEEDS, VALUES, within
from direct import assert_same_outcome, load, outcomes, runs
from lehr.studies import Study, StudyError
from lehr.studies.problems import PROBLEMS
from lehr.studies.solvers import SOLVERS
from lehr.studies.streams import Stream

X = np.linspace(0, 1, 5)
LINEAR = {"kind": "linear", "matrix": np.vander(X, 3), "data": np.cos(X), "upper": 1.5}
SMALL = {"max_levels": 8, "max_evaluations": 500}


def values_of(solver, name):
    annotation = solver.model_fields[name].annotation
    if annotation is bool:
        return [False, True]
    is_choice = typing.get_origin(annotation) is typing.Literal
    return list(typing.get_args(annotation)) if is_choice else VALUES[name]


def drawn(solver, chance):
    given = {k: v for k, v in SMALL.items() if k in solver.model_fields}
    given |= {"max_evaluations": 100_000} if solver.kind == "anneal" else {}
    given |= {"sample_count": 7} if solver.kind == "anneal" else {}
    for name in solver.model_fields:
        choices = values_of(solver, name)
        if name not in given and chance.random() < (0.4 if len(solver.model_fields) > 4 else 0.6):
            given[name] = chance.choice(choices)
    return {"kind": solver.kind, **given}


def filled(problem, settings):
    try:
        return load(Study(problem=problem, solver=settings)).cell(())
    except StudyError:
        return None


def as_given(problem, settings, replicate):
    """A run whose solver keeps its unused settings, which a study's runs have reset."""
    loaded = load(Study(problem=problem, solver=settings))
    solver = loaded.study.solver_at({}).with_code(loaded.code).filled(model := loaded.model(()))
    return solver.solve(model, Stream(7, replicate), "full")


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=lambda s: s.kind)
@pytest.mark.slow
def test_a_run_cannot_read_what_its_signature_leaves_out(solver):
    chance, seen = random.Random(1), {}
    for _ in range(150):
        if cell := filled(LINEAR, drawn(solver, chance)):
            readable = dict(cell.solver), cell.solver.model_fields_set
            assert seen.setdefault(cell.signature, readable) == readable
    assert seen


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=lambda s: s.kind)
@pytest.mark.slow
def test_a_default_that_is_spelt_out_has_the_runs_that_it_has_alone(solver):
    """Some runs depend on whether a setting was given, and not only on its value."""
    needs = within({"kind": solver.kind} | NEEDS.get(solver.kind, {}), 300)
    problem = LINEAR | {"data": 1e-12 * LINEAR["data"]}
    kind, defaults = needs.pop("kind"), {k: v.default for k, v in solver.model_fields.items()}
    groups = {"bare": {}} | {
        name: {name: value}
        for name, value in defaults.items()
        if name not in needs and isinstance(value, str | int | float)
    }
    assert_each_group_is_as_alone(problem, {"kind": kind} | needs, groups)


def test_the_robust_preset_spelt_out_has_the_runs_that_it_has_alone():
    settings = {"max_evaluations": 3000}
    robust = load(Study(problem=LINEAR, solver=settings | {"preset": "robust"})).cell(()).solver
    spelt = {name: getattr(robust, name) for name in robust.model_fields_set - settings.keys()}
    groups = {"robust": {"preset": "robust"}, "spelt": spelt}
    first, second = assert_each_group_is_as_alone(LINEAR, settings, groups)
    assert first.cost != second.cost


def assert_each_group_is_as_alone(problem, solver, groups):
    factors = {"variant": groups} if len(groups) > 1 else {}
    together = outcomes(Study(problem=problem, solver=solver, factors=factors, seed=7)).ravel()
    for found, settings in zip(together, groups.values(), strict=True):
        assert_same_outcome(found, runs(problem, **solver | settings)[0])
    return together


@pytest.mark.parametrize("solver", SOLVERS.values(), ids=lambda s: s.kind)
@pytest.mark.slow
def test_a_setting_that_is_called_unused_changes_no_bit(solver):
    chance, claimed, compared = random.Random(0), set(), set()
    for _ in range(250 if solver.kind == "anneal" else 40):
        settings, problem = (
            drawn(solver, chance),
            chance.choice([LINEAR, {"kind": "polynomial", "size": 3}]),
        )
        if (cell := filled(problem, settings)) is None:
            continue
        claimed |= (unused := cell.solver.unused())
        changed = dict(settings)
        for name in sorted(unused):
            others = [v for v in values_of(solver, name) if v != getattr(cell.solver, name)]
            trial = filled(problem, changed | {name: (value := chance.choice(others))})
            if trial is not None and trial.signature == cell.signature:
                changed[name] = value
                compared.add(name)
        if changed != settings:
            for replicate in range(4):
                assert_same_outcome(*(as_given(problem, s, replicate) for s in (settings, changed)))
    assert compared == claimed


@pytest.mark.parametrize(
    ("settings", "name", "values"),
    [
        (
            {"preset": "robust", "moves": "heat_bath", "max_evaluations": 900},
            "at_bound",
            ["reject", "reflect"],
        ),
        ({"hold_temperature": 0.01, "sample_count": 5}, "acceptance_tolerance", [0.01, 0.99]),
    ],
)
def test_cells_that_differ_are_not_copied(settings, name, values):
    together = outcomes(
        Study(problem="two_wells", solver=settings, factors={name: values}, replicates=3, seed=7)
    )
    for row, value in zip(together, values, strict=True):
        for pair in zip(row, runs("two_wells", 3, **settings, **{name: value}), strict=True):
            assert_same_outcome(*pair)
    assert [run.cost for run in together[0]] != [run.cost for run in together[1]]
    assert together[0, 0] is not together[1, 0]


def test_a_problems_unused_settings_change_no_data():
    owners = {problem.unused.__qualname__.partition(".")[0] for problem in PROBLEMS.values()}
    assert owners == {"Settings", "Strata", "Fitting", "Linear"}
    for loss in ("squares", "absolute"):
        one, other = (LINEAR | {"loss": loss, "loss_scale": k, "reference": k} for k in (0.1, 2.0))
        assert load(Study(problem=one)).problem(()).unused() == {"loss_scale", "reference"}
        assert_same_outcome(*(runs(p, polish=True, max_evaluations=500)[0] for p in (one, other)))
    first, second = (
        load(Study(problem={"instance": k, "simpson_intervals": 2 * k})) for k in (1, 2)
    )
    assert first.problem(()).unused() == {"instance", "simpson_intervals"}
    np.testing.assert_array_equal(first.model(()).data, second.model(()).data)

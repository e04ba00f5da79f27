"""A model behaves under lehr as it does under `python model.py`."""

import functools
import subprocess
import sys
import time
import types
from pathlib import Path

import numba
import numpy as np
import pytest

from commands import write
from direct import load, one, outcomes, python, runs
from lehr.studies import Study, StudyError
from lehr.studies.solvers.outcome import NoFiniteCost
from lehr.studies.user_code.digests import object_digest
from lehr.studies.values import labels

ONCE = {"kind": "random_search", "max_evaluations": 1}


def value_of(function, folder=".", **keys):
    return outcomes(Study(problem=python(function, **keys), solver=ONCE, folder=folder))[0].cost


@pytest.mark.parametrize(
    ("helper", "model"),
    [
        ("helpers", "from helpers import K\ndef f(w): return K"),
        ("helpers", "def f(w):\n    import helpers\n    return helpers.K"),
        ("helpers", "import importlib\ndef f(w): return importlib.import_module('helpers').K"),
        ("tools/deep", "from tools.deep import K\ndef f(w): return K"),
        ("statistics", "from statistics import K\ndef f(w): return K"),
        (
            "lib/shared",
            (
                "import sys\nsys.path.append(__file__[:-10] + 'lib')\nfrom shared import K\ndef "
                "f(w): return K"
            ),
        ),
    ],
)
@pytest.mark.parametrize("function", ["physics.py:f", "physics:f"])
def test_each_study_has_its_own_modules(helper, model, function):
    for folder, constant in (("a", 1), ("b", 4), ("a", 7)):
        write(f"{folder}/{helper}.py", f"K = {constant}")
        write(f"{folder}/physics.py", model)
        assert value_of(function, folder) == constant
    assert "physics" not in sys.modules
    assert hasattr(__import__("statistics"), "mean")


@pytest.mark.parametrize("has_init", [True, False])
@pytest.mark.parametrize("function", ["pkg/sub/m.py:f", "pkg.sub.m:f"])
def test_a_model_in_a_package_imports_its_neighbours(has_init, function):
    write("pkg/sub/m.py", "from . import near\nfrom ..far import B\ndef f(w): return near.A + B")
    write("pkg/sub/near.py", "A = 2")
    write("pkg/far.py", "B = 3")
    for folder in ("pkg", "pkg/sub")[: 2 * has_init]:
        write(f"{folder}/__init__.py", "")
    assert value_of(function) == 5


@pytest.mark.parametrize("name", ["m", "signal", "my-model", "m.v2"])
def test_a_model_may_have_any_file_name(name):
    write(
        f"{name}.py",
        "import dataclasses\n@dataclasses.dataclass\nclass A: k: 'int'\ndef f(w): return A(3).k",
    )
    assert value_of(f"{name}.py:f") == 3


def test_a_cached_numba_model_leaves_the_users_scripts_working():
    write(
        "m.py", "import numba, k\n@numba.njit(cache=True)\ndef f(w): return k.K + 0 * w.copy()[0]"
    )
    for constant in (1.0, 2.0):
        write("k.py", f"K = {constant}")
        assert value_of("m.py:f") == constant
    script = "import m, numpy; print(m.f(numpy.ones(2)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "2.0\n"


def spoiler(weights, flat, nested):
    flat.append(1)
    nested["a"][0].append(nested.pop("b"))
    return len(flat) + len(nested["a"][0])


def test_no_call_sees_what_another_did_to_an_argument():
    problem = python(spoiler, arguments={"flat": [0], "nested": {"a": [[0]], "b": 1}})
    for run in runs(problem, 2, max_evaluations=20):
        assert run.cost == run.best_cost == 4


def test_a_numba_model_may_write_to_an_argument():
    @numba.njit
    def grows(weights, knots):
        knots[0] += 1
        return weights * 0 + knots[0]

    problem = python(grows, arguments={"knots": [1.0]}, data=[0, 0])
    run = one(problem, max_evaluations=50, polish=True)
    assert run.cost == run.best_cost == 8


def test_a_masked_value_is_no_number():
    def cost(weights):
        return np.ma.sum(np.ma.log(weights) ** 2) + 1

    run = one(python(cost, [-2], [5]), preset="robust", polish=True, max_evaluations=1500)
    assert (run.best_cost, *run.best_weights) == pytest.approx((1, 1), abs=1e-5)
    for wrap in (np.ma.asarray, lambda values: [values]):
        problem = python(lambda w, wrap=wrap: wrap(np.ma.array(w, mask=[0, 1])), data=[1, 1])
        with pytest.raises(NoFiniteCost, match="masked"):
            one(problem)


@pytest.mark.parametrize(
    ("ends", "expected"),
    [
        ((-3.0, -1.0), [-3.0, -2.0, -1.0]),
        ((1, 3.0), [1.0, 2.0, 3.0]),
        ((1, 3), [1, 2, 3]),
        ((1, 2), [1.0, 1.5, 2.0]),
        ((2**63, 2**63 + 2), [2**63, 2**63 + 1, 2**63 + 2]),
    ],
)
def test_a_range_keeps_the_type_that_was_written(ends, expected):
    spread = {"start": ends[0], "stop": ends[1], "count": 3}
    study = Study(problem=python(lambda w, k: 0), factors={"k": spread})
    assert repr(study.factors["k"]) == repr(expected)


def test_a_whole_number_setting_takes_a_range_of_floats():
    spread = {"start": 1e2, "stop": 1e4, "count": 3, "scale": "log"}
    assert repr(Study(factors={"max_levels": spread}).factors["max_levels"]) == "[100, 1000, 10000]"


@pytest.mark.parametrize("first", [2**53, 2**63, 2**64, -(2**63) - 2])
@pytest.mark.parametrize("others", [[], [0.5], [-1]])
def test_large_integers_keep_their_own_labels(first, others):
    found = labels([first, first + 1, *others]).tolist()
    assert [int(label) for label in found[:2]] == [first, first + 1]


def test_an_array_argument_is_said_to_arrive_as_a_list():
    assert "as lists" in Study(problem=python(len, arguments={"x": np.ones(2)})).notices[0]
    assert not Study(problem=python(len, arguments={"x": [1]}), factors={"k": np.ones(1)}).notices


@pytest.mark.parametrize(
    ("column", "formula", "parameter"),
    [
        ("pi", "a * pi", "a"),
        ("PI", "a * pi", "a"),
        ("x", "pi * x", "pi"),
        ("wind speed", "wind_speed", "wind_speed"),
        ("x", "gamma(x) * gamma", "gamma"),
        ("gamma", "a * gamma(gamma)", "a"),
    ],
)
def test_a_name_with_two_meanings_is_refused(column, formula, parameter):
    problem = {"kind": "formula", "data": {column: [1, 2], "y": [2, 4]}, "response": "y"}
    with pytest.raises(StudyError, match="is both"):
        load(Study(problem=problem | {"formula": formula, "parameters": {parameter: [0, 5]}}))


def test_a_column_that_the_formula_spells_apart_from_pi_is_fine():
    problem = {"kind": "formula", "data": {"Pi": [1, 2], "y": [2, 4]}, "response": "y"}
    run = one(problem | {"formula": "a * Pi / pi", "parameters": {"a": [0, 9]}}, polish=True)
    assert run.best_weights[0] == pytest.approx(2 * np.pi)


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, weights):
        return self.factor * weights


def scaled(weights, factor):
    return factor * weights


def with_attribute(k):
    def model(weights):
        return model.factor * weights

    model.factor = k
    return model


def with_class(**members):
    settings = type("Settings", (), members)
    return lambda weights: settings().factor * weights


def with_module(k):
    config = types.ModuleType("config")
    vars(config).update(__file__=__file__, factor=k, unnamed=object(), started=time.time())
    return lambda weights: (lambda handed: handed.factor)(config) * weights


@pytest.mark.parametrize(
    "make",
    [
        lambda k: functools.partial(scaled, factor=k),
        lambda k: functools.partial(scaled, factor={"deep": [np.full(9999, k)]}),
        lambda k: lambda weights: k * weights,
        lambda k: lambda weights, factor=k: factor * weights,
        lambda k: eval("lambda weights: K * weights", {"K": k}),
        lambda k: numba.njit(lambda weights: k * weights),
        with_attribute,
        with_module,
        lambda k: with_class(factor=k),
        lambda k: with_class(factor=property(lambda self: k)),
        Scaled,
        lambda k: Scaled(k).__call__,
    ],
)
def test_what_a_function_object_holds_decides_its_digest(make):
    assert object_digest(make(1)) == object_digest(make(1)) != object_digest(make(2))


def test_a_global_that_is_only_spelt_like_an_attribute_is_no_part_of_a_function():
    first, second = (eval("lambda solution: solution.t", {"t": t}) for t in (1, 2))
    assert object_digest(first) == object_digest(second)


def test_the_working_folder_is_given_back():
    write("m.py", "import os\nos.chdir('data')\ndef f(w): return float(open('c').read())")
    write("data/c", "3")
    before = Path.cwd()
    assert value_of("m.py:f") == 3
    assert Path.cwd() == before

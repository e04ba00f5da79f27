from pathlib import Path

import numpy as np
import pytest

from direct import load, python
from lehr.studies import Study, StudyError, catalog
from lehr.studies.problems import PROBLEMS
from lehr.studies.solvers import SOLVERS


def bowl(weights, depth=1.0):
    return depth * float(weights @ weights)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"replicats": 3}, ["replicats", "Did you mean 'replicates'"]),
        ({"step_size": 3}, ["step_size", "[solver]"]),
        ({"replicates": 0}, ["replicates", "at least 1"]),
        ({"replicates": True}, ["replicates", "whole number"]),
        ({"record": "all"}, ["record", '"scalars"']),
        ({"solver": {"step_sise": 1}}, ["step_sise", "'step_size'"]),
        ({"solver": {"step_size": "0.1"}}, ["step_size", "a number, above 0"]),
        ({"solver": {"step_size": float("nan")}}, ["step_size"]),
        ({"solver": {"cooling_rate": 1.5}}, ["cooling_rate", "at most 1"]),
        ({"solver": {"max_evaluations": 0}}, ["max_evaluations", "at least 1"]),
        ({"solver": {"population": 5}}, ["population", "genetic"]),
        ({"solver": {"genetic": {}}}, ["[solver.genetic]"]),
        ({"solver": {"noise": 0.1}}, ["noise", "[problem]"]),
        ({"solver": "aneal"}, ["'anneal'"]),
        ({"problem": {"nois": 1}}, ["nois", "'noise'"]),
        ({"problem": {"target": [[1]]}}, ["target", "5 rows"]),
        ({"problem": {"kind": "linear"}}, ["needs matrix"]),
        ({"factors": {"stepsize": [1]}}, ["stepsize", "'step_size'"]),
        ({"factors": {"step_size": []}}, ["step_size", "no values"]),
        ({"factors": {"step_size": 0.1}}, ["step_size", "[0.1]"]),
        ({"factors": {"step_size": [1, 1.0]}}, ["step_size", "repeats"]),
        ({"factors": {"step_size": [0.3, 0.1 + 0.2]}}, ["step_size", "repeats"]),
        ({"factors": {"step_size": [0.1, -1]}}, ["step_size cannot be -1"]),
        ({"factors": {"step_size": {"start": 0, "stop": 1, "count": 3, "scale": "log"}}}, ["log"]),
        ({"factors": {"step_size": {"start": 1, "stop": 2, "cont": 3}}}, ["'count'"]),
        ({"factors": {"step_size": [1]}, "solver": {"step_size": 1}}, ["step_size", "both"]),
        ({"factors": {"solver": ["anneal"]}, "solver": "anneal"}, ["solver", "both"]),
        ({"solver": {"step_size": [0.1, 0.2]}}, ["step_size", "[factors]"]),
        ({"problem": {"noise": [0.1, 0.2]}}, ["noise", "[factors]"]),
        ({"solver": {"replicates": 3}}, ["replicates", "top"]),
        ({"factors": {"record": "final"}}, ["record", "top"]),
        ({"factors": {"solver": {"step_size": [1]}}}, ["`solver.`"]),
        ({"factors": {"step_size": {"start": 1, "stop": 2, "step": 1}}}, ["step_size", "count"]),
        ({"problem": python(bowl), "factors": {"depth": [np.nan, 1]}}, ["depth", "NaN"]),
        ({"problem": python(bowl), "factors": {"depth": [1, "1"]}}, ["depth", "repeats"]),
        ({"factors": {"seed": [1, 2]}}, ["seed", "replicates"]),
        (
            {"factors": {"ratio_tolerance": [0.1, 0.2]}, "solver": {"schedule": "fixed"}},
            ["no effect"],
        ),
        ({"factors": {"step_size": [1, 2]}, "replicates": 10**8}, ["200,000,000 runs"]),
        ({"problem": python(bowl, arguments={"cost": 1})}, ["'cost'", "Rename"]),
        ({"problem": python(bowl), "factors": {"level": [1]}}, ["'level'", "Rename"]),
        ({"problem": python(bowl), "factors": {"dept": [1]}}, ["dept", "'depth'"]),
        ({"problem": python(bowl, lower=0, upper=1)}, ["number of parameters"]),
        ({"problem": python(bowl, lower=[3, 0])}, ["Parameter 0", "lower"]),
        ({"problem": python(bowl, lower=[0, 0, 0])}, ["upper has 2 values"]),
        ({"problem": python("absent.py:f")}, ["absent.py", "does not exist"]),
        ({"problem": python(bowl), "solver": {"start": [5, 0]}}, ["start", "outside its bounds"]),
        ({"problem": python(bowl), "solver": {"start_weight": 5}}, ["start_weight", "outside"]),
        ({"problem": python(bowl), "solver": "annit"}, ["predicted data"]),
        ({"problem": python(bowl), "solver": "direct"}, ["linear problem"]),
        ({"problem": "statics", "solver": "exhaustive"}, ["4.36e80"]),
        ({"problem": "statics", "solver": {"polish": True}}, ["polish", "whole numbers"]),
        ({"problem": "two_wells", "solver": {"moves": "transfer"}}, ["2 free parameters"]),
        ({"solver": {"perturbation": "box"}}, ["finite bounds"]),
        ({"solver": {"start_temperature": 1, "start_acceptance": 0.5}}, ["does not go with"]),
        ({"solver": {"schedule": "quench", "hold_temperature": 1}}, ["does not go with"]),
    ],
)
def test_bad_input_gets_one_message_that_names_it(fields, words):
    with pytest.raises(StudyError) as caught:
        load(Study(**fields))
    assert [word for word in words if word not in str(caught.value)] == [], caught.value
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"start": 0.1, "stop": 0.7, "count": 7}, [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ({"start": 1e-4, "stop": 1, "count": 5, "scale": "log"}, [1e-4, 1e-3, 0.01, 0.1, 1.0]),
        (np.arange(1, 4) * 0.1, [0.1, 0.2, 0.3]),
        (np.float32([0.1, 0.3]), [0.1, 0.3]),
        (range(1, 3), [1.0, 2.0]),
    ],
)
def test_values_are_as_a_person_would_type_them(given, expected):
    assert repr(Study(factors={"step_size": given}).factors["step_size"]) == repr(expected)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_study_files_in_any_encoding(encoding):
    Path("s.toml").write_bytes("# café\r\nseed = 4\r\n".encode(encoding))
    assert Study.from_file("s.toml").seed == 4


def test_a_syntax_error_names_its_line():
    Path("s.toml").write_text("seed = 1\nreplicates = = 2\n")
    with pytest.raises(StudyError, match=r"s\.toml.*line 2"):
        Study.from_file("s.toml")


@pytest.mark.parametrize("name", catalog.names())
def test_catalog_studies_are_valid_and_survive_storage(name):
    study = load(Study.from_catalog(name)).study
    assert repr(Study.from_json(study.to_json())) == repr(study)


def test_the_factorial_study_has_the_designed_size():
    assert Study.from_catalog("factorial").runs == 18_900


def test_each_solver_takes_its_own_table_and_the_shared_keys():
    solver = {"max_evaluations": 50, "genetic": {"population": 9, "max_evaluations": 70}}
    study = Study(solver=solver, factors={"solver": ["anneal", "genetic", "direct"]})
    assert study.solver_at({"solver": "anneal"}).max_evaluations == 50
    assert study.solver_at({"solver": "genetic"}).max_evaluations == 70


def test_no_name_is_both_a_problems_and_a_solvers():
    problems, solvers = (
        {n for s in r.values() for n in s.model_fields} for r in (PROBLEMS, SOLVERS)
    )
    assert problems & solvers == {"arguments"}  # a table that each has for itself, and no factor

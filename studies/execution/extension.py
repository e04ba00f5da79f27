"""Whether a study extends the one in a store: it may add runs, but change none."""

import json
from collections.abc import Iterator
from typing import Any

from ..design.study import Study
from ..errors import StudyError
from ..model import Model
from ..problems import Problem
from ..settings import shown
from ..solvers.custom import CODE_KEY, Custom
from ..user_code import argument_defaults
from ..values import identity
from .loaded import LoadedStudy, combinations


def aligned(old: Study, new: LoadedStudy) -> Study:
    """The new study with the old factors and values first, in their stored order."""
    study = new.study
    differences = _design_differences(old, study)
    if not differences:
        kept = {
            name: _stored_value(name, old, new) for name in study.factors if name not in old.factors
        }
        differences = _cell_differences(old, new, kept)
    if differences:
        raise StudyError(refusal(differences))
    factors = {}
    for name, first in (old.factors | {name: [value] for name, value in kept.items()}).items():
        given = {identity(value): value for value in study.factors[name]}
        factors[name] = list(({identity(value): value for value in first} | given).values())
    return study.replace(factors=factors)


def refusal(differences: list[str]) -> str:
    lines = "".join(f"\n  {difference}" for difference in differences[:8])
    return (
        f"The store holds a different study:{lines}\n"
        "A study may gain factor values, factors and replicates. For any other change, "
        "choose a new store with -o."
    )


def _difference(name: str, stored: Any, given: Any) -> str:
    return f"{name}: {shown(stored)} in the store, {shown(given)} now"


def _design_differences(old: Study, new: Study) -> list[str]:
    pairs = {
        "seed": (old.seed, new.seed),
        "record": (old.record, new.record),
        "problem": (old.problem_type.kind, new.problem_type.kind),
        "replicates": (old.replicates, min(old.replicates, new.replicates)),
    }
    differences = [_difference(name, *pair) for name, pair in pairs.items() if pair[0] != pair[1]]
    for name, values in old.factors.items():
        given = {identity(value) for value in new.factors.get(name, [])}
        missing = [value for value in values if identity(value) not in given]
        if missing:
            differences.append(f"factor {name}: the store also has {shown(missing)}")
    return differences


def _stored_value(name: str, old: Study, new: LoadedStudy) -> Any:
    """The value of a new factor that the stored runs belong to."""
    first = old.values_at([0] * len(old.factors))
    problem, values = old.problem_at(first), new.study.factors[name]
    if name in new.study.groups:
        was = (
            dict(old.solver_at(first))
            | dict(problem)
            | _arguments(problem, new)
            | {"solver": old.solver_at(first).kind}
        )
        group = new.study.groups[name]
        return min(
            values,
            key=lambda label: sum(
                identity(was.get(k)) != identity(v) for k, v in group[label].items()
            ),
        )
    if name in new.study.problem_factors:
        stored = [
            _arguments(problem, new).get(name)
            if name in new.study.arguments
            else getattr(problem, name)
        ]
    else:
        model = _model(new, first)
        cells = combinations(old, old.solver_factors)
        solvers = [old.solver_at(first | cell).with_code(new.code) for cell in cells]
        passed = [
            s.arguments[name] for s in solvers if isinstance(s, Custom) and name in s.arguments
        ]
        owners = [solver for solver in solvers if name in type(solver).model_fields]
        users = [s for s in owners if name not in s.filled(model).unused()]
        if name == "solver":
            stored = [solvers[0].kind]
        elif passed:
            stored = passed[:1]
        elif not owners:
            return values[0]
        else:
            solver = (users or owners)[0]
            stored = [getattr(solver.filled(model), name), getattr(solver, name)]
    matches = [value for value in values if identity(value) in map(identity, stored)]
    return (matches or values)[0]


def _model(new: LoadedStudy, values: dict[str, Any]) -> Model:
    """The new study's model at these values, and at the first of any other factor."""
    position = []
    for name in new.study.problem_factors:
        known = [identity(value) for value in new.study.factors[name]]
        position.append(known.index(identity(values[name])) if name in values else 0)
    return new.model(tuple(position))


def _arguments(problem: Problem, new: LoadedStudy) -> dict[str, Any]:
    """A function's arguments, with their defaults."""
    arguments = getattr(problem, "arguments", {})
    for code in (code for key, code in new.code.items() if not key.startswith(CODE_KEY)):
        arguments = argument_defaults(code.function()) | arguments
    return arguments


def _problem_settings(problem: Problem, new: LoadedStudy) -> dict[str, Any]:
    settings = {name: value for name, value in problem.effective().items() if name != "arguments"}
    given = _arguments(problem, new).items()
    return settings | {
        f"the argument {k}" if k in type(problem).model_fields else k: v for k, v in given
    }


def _cell_differences(old: Study, new: LoadedStudy, kept: dict[str, Any]) -> list[str]:
    differences: dict[str, str] = {}
    for stored, given in _settings_side_by_side(old, new, kept):
        for name in (*stored, *given):
            before, now = stored.get(name), given.get(name)
            if identity(before) != identity(now):
                advice = "; add the stored value to the factor" if name in kept else ""
                differences.setdefault(name, _difference(name, before, now) + advice)
    return list(differences.values())


def _settings_side_by_side(
    old: Study, new: LoadedStudy, kept: dict[str, Any]
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The settings of each stored cell's problem and solver, as they were and as they are now."""
    first = old.values_at([0] * len(old.factors))
    files = [name for name in old.problem_type.external if name not in kept]
    outlines = set()
    for problem_values in combinations(old, old.problem_factors):
        values = first | problem_values
        before = _problem_settings(old.problem_at(values), new)
        now = _problem_settings(new.study.problem_at(values | kept), new)
        for name in files:
            if _is_same_source(name, before.get(name), now.get(name)):
                now[name] = before[name]
        yield before, now
        model = _model(new, values | kept)
        outline = model.outline(), *(values[name] for name in old.mixed_factors)
        if identity(before) != identity(now) or outline in outlines:
            continue
        outlines.add(outline)
        for solver_values in combinations(old, old.solver_factors):
            cell = values | solver_values
            stored = old.solver_at(cell).with_code(new.code).filled(model)
            given = new.study.solver_at(cell | kept).with_code(new.code).filled(model)
            if stored.kind == given.kind:
                yield stored.effective(), given.effective()
            else:
                yield {"solver": stored.kind}, {"solver": given.kind}


def _is_same_source(name: str, before: Any, now: Any) -> bool:
    """Data are compared by content elsewhere, so a file may move; a function keeps its name."""
    if not isinstance(before, str | dict) or now is None:
        return False
    return name != "function" or str(before).rpartition(":")[2] == now.rpartition(":")[2]


def retyped(old: Study, new: Study) -> Iterator[str]:
    """A notice for each argument whose stored runs got equal numbers of another type."""

    def arguments(study: Study) -> dict[str, list[Any]]:
        fixed = {name: [value] for name, value in study.problem.get("arguments", {}).items()}
        return fixed | {
            name: study.factors[name] for name in study.arguments & study.factors.keys()
        }

    now = arguments(new)
    for name, values in arguments(old).items():
        for before, after in zip(values, now.get(name, []), strict=False):
            if json.dumps(before, sort_keys=True) != json.dumps(after, sort_keys=True):
                yield (
                    f"The stored runs got {name} = {shown(before)}, and new ones get "
                    f"{shown(after)}. If the type matters to the model, use a new store."
                )
                break

"""Check the names in a study: each setting and factor must belong somewhere, and only once."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..errors import StudyError, suggestion
from ..problems import Problem
from ..solvers import SOLVERS, Custom, Solver
from ..solvers.outcome import FINAL_VARIABLES

_DATASET_NAMES = {
    *FINAL_VARIABLES,
    *("status", "solver", "replicate", "level", "parameter", "provenance"),
    *("sample", "samples", "sample_cost", "move", "launch"),
}
_DESIGN_ADVICE = {
    "seed": "Raise replicates instead: each replicate has its own random numbers.",
    "replicate": "Set replicates at the top of the study.",
    "replicates": "Set it at the top of the study.",
    "kind": 'Name the factor "solver" to vary the solver; a study has one kind of problem.',
    "problem": "A study has one kind of problem; write one study for each.",
    "arguments": "Give each argument its own factor.",
}


def check_names(
    problem: Mapping[str, Any],
    problem_type: type[Problem],
    solver: Mapping[str, Any],
    solver_types: Sequence[type[Solver]],
    factors: Mapping[str, bool],
    shadowed: set[str],
    of_algorithm: set[str],
) -> tuple[set[str], set[str]]:
    """Returns which of the varied names are the function's arguments, and which are the solver's.

    `factors` says of each name whether every cell sets it. `shadowed` are arguments if varied.
    `of_algorithm` are the varied arguments of a custom solver.
    """
    problem_settings = set(problem_type.model_fields)
    solver_settings = {name for kind in solver_types for name in kind.model_fields}
    settings = problem_settings | solver_settings
    both = problem_settings & solver_settings  # each has arguments of its own
    for name in problem.keys() & solver_settings - both:
        raise StudyError(f"{name} is a solver setting. Move it from [problem] to [solver].")
    for name in solver.keys() & problem_settings - both:
        raise StudyError(f"{name} is a problem setting. Move it from [solver] to [problem].")

    fixed = set(problem) | _fixed_in_solver(solver, solver_types, solver_settings)
    if "kind" in solver:
        fixed.add("solver")
    arguments = problem.get("arguments", {}) if "arguments" in problem_settings else None
    if arguments is not None and not isinstance(arguments, dict):
        raise StudyError("arguments must be a table: [problem.arguments].")
    for name in arguments or ():
        _check_argument(name, settings - set(problem_type.also_arguments))
    fixed, settings = fixed - shadowed, settings - shadowed
    for name, is_always_set in factors.items():
        if name in of_algorithm:
            _check_argument(name, {*Custom.model_fields, "kind"})
            if is_always_set and name in algorithm_arguments(solver):
                raise StudyError(
                    f"{name} is given both fixed and as a factor. Keep one of the two."
                )
            continue
        if name in _DESIGN_ADVICE and (name != "seed" or arguments is None):
            raise StudyError(f"{name} cannot be a factor. {_DESIGN_ADVICE[name]}")
        if is_always_set and (
            name in fixed or (name in (arguments or ()) and name not in settings)
        ):
            raise StudyError(f"{name} is given both fixed and as a factor. Keep one of the two.")
        if name not in settings and name != "solver":
            if arguments is None:
                raise StudyError(f"Factor {name!r} is not a setting. {_hint(name, settings)}")
            _check_argument(name, settings)
    passed = factors.keys() - settings - {"solver"} - of_algorithm
    return passed, (factors.keys() & {*solver_settings, *of_algorithm, "solver"}) - passed


def algorithm_arguments(solver: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a custom solver that are the same in every cell."""
    own = solver.get(Custom.kind)
    tables = [table.get("arguments", {}) for table in (solver, own) if isinstance(table, dict)]
    if not all(isinstance(table, dict) for table in tables):
        raise StudyError("arguments must be a table: [solver.arguments].")
    return {name: value for table in tables for name, value in table.items()}


def _fixed_in_solver(
    solver: Mapping[str, Any], solver_types: Sequence[type[Solver]], settings: set[str]
) -> set[str]:
    fixed = set()
    for name, value in solver.items():
        if name in SOLVERS:
            if SOLVERS[name] not in solver_types or not isinstance(value, dict):
                raise StudyError(
                    f"[solver.{name}] must be a table, for a solver that the study uses. "
                    f'Set kind = "{name}", add it to the factor solver, or remove it.'
                )
            fixed |= set(value)
        elif name in settings:
            fixed.add(name)
        elif name != "kind":
            raise StudyError(
                f"[solver] has no setting {name!r}. {_hint(name, settings | {'kind'})}"
            )
    return fixed


def _hint(name: str, settings: set[str]) -> str:
    owners = [kind for kind, solver in SOLVERS.items() if name in solver.model_fields]
    if owners:
        return f"It belongs to {', '.join(owners)}, which this study does not use."
    return suggestion(name, settings)


def _check_argument(name: str, settings: set[str]) -> None:
    if name in settings or name in _DATASET_NAMES or name.startswith("trace_"):
        raise StudyError(
            f"The argument {name!r} has the name of a setting or of a dataset variable. "
            "Rename it, in the function too."
        )
    if not name.isidentifier() or name.startswith("__"):
        raise StudyError(f"{name!r} is not a setting, and cannot be an argument's name. Rename it.")


def check_group_name(name: str, members: Sequence[str], others: Sequence[str]) -> None:
    if name in _DATASET_NAMES or name.startswith(("trace_", "__")) or not name.isidentifier():
        raise StudyError(f"A factor cannot be called {name!r}. Give it another plain name.")
    for member in members:
        if member in others:
            raise StudyError(
                f"{member} is set by the factor {name} and by another. Keep one of them."
            )

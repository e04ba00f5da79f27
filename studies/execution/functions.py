"""A study's own functions: find them, and finish the routing from their signatures.

design/routing.py states the rule that is applied here.
"""

from collections.abc import Callable, Iterable, Mapping

from ..design import Study
from ..design.cells import combinations, distinct_problems
from ..errors import StudyError, suggestion
from ..problems.base import Arrays, Problem, Sources
from ..problems.state import State
from ..user_code import UserCode, keywords

Keywords = set[str] | None  # the names that a function takes; None if it takes any


def code_of(study: Study, sources: Sources) -> dict[str, UserCode]:
    """Each model by its problem's `inputs_key`, and each other function by its reference."""
    code = {problem.inputs_key(): model for problem, model in _models(study, sources)}
    settings = study.problem_type.other_functions
    choosing = [name for name in study.problem_factors if settings.keys() & study.members(name)]
    for values in combinations(study, choosing):
        problem = study.problem_at(study.first_cell() | values)
        for setting in settings:
            if reference := getattr(problem, setting):
                code[reference] = sources.function(reference, setting)
    return code | {algorithm.reference: algorithm for algorithm, _ in _algorithms(study, sources)}


def settled(study: Study, sources: Sources) -> Study:
    """The study with `of_algorithm` and `claimed` filled in. This imports its functions."""
    if study.routing.algorithm_types:
        study = study.replace(of_algorithm=sorted(_taken_by_algorithms(study, sources)))
    if left := _left_to_settings(study, sources):
        study = study.replace(claimed=sorted({*study.claimed, *left}))
    return study


def check_model_factors(
    study: Study, code: Mapping[str, UserCode], arrays_of: Callable[[Problem], Arrays]
) -> None:
    """Refuse a factor that is both a setting and a model's argument, or is neither."""
    if study.problem_type is State:
        _check_state_factors(study, code)
        return
    for key, problem in distinct_problems(study).items():
        if key not in code or (taken := _model_keywords(problem, code[key])) is None:
            continue
        taken -= set(study.problem.get("arguments", ()))
        if parameters := getattr(problem, "parameters", None):
            columns = {name.partition("_")[2] for name in arrays_of(problem)}  # "column_NAME"
            taken -= {*parameters, *columns}
        _check_factors(study, taken, code[key].name)


def _check_state_factors(study: Study, code: Mapping[str, UserCode]) -> None:
    """An argument need only be named by one function of one cell, such as one of two moves."""
    of_problems, of_moves = _state_keywords(study, code)
    each = [*of_problems, *of_moves]
    if None in each:
        return
    taken, fixed = _named_by_any(each), set(study.problem.get("arguments", ()))
    _check_factors(study, taken - fixed - {"data"}, "any of the state's functions")
    if unnamed := (fixed | study.arguments) - taken:
        raise StudyError(
            f"No function names the argument {min(unnamed)!r}. Add it to one, or remove it."
        )


def _state_keywords(
    study: Study, code: Mapping[str, UserCode]
) -> tuple[list[Keywords], list[Keywords]]:
    """The names taken by each cost and `initial` of a study of states, and by each move."""
    of_problems, of_moves = [], []
    for key, problem in distinct_problems(study).items():
        assert isinstance(problem, State)
        of_problems += [keywords(code[k].function(), leading=1) for k in (key, problem.initial)]
        of_moves.append(keywords(code[problem.move].function(), leading=2))
    return of_problems, of_moves


def _check_factors(study: Study, taken: set[str], function: str) -> None:
    routing = study.routing
    for name in routing.varied:
        if name in routing.varied_settings and name in taken:
            raise StudyError(
                f"Factor {name} is both a setting and an argument of {function}. Rename the "
                "argument."
            )
        if name in study.arguments and name in study.factors and name not in taken:
            raise StudyError(
                f"Factor {name!r} is neither a setting nor an argument of {function}. "
                f"{suggestion(name, routing.settings | taken)}"
            )


def move_factors(study: Study, code: Mapping[str, UserCode]) -> list[str]:
    """The problem's factors that change only how a state is searched: its move and the solver.

    An argument counts if no function but the move names it.
    """
    if study.problem_type is not State:
        return []
    of_problems, _ = _state_keywords(study, code)
    of_problem = study.arguments if None in of_problems else _named_by_any(of_problems)
    of_search = {"move", *study.algorithm_arguments, *(study.arguments - of_problem)}
    of_search |= {name for kind in study.solver_types for name in kind.model_fields}
    return [name for name in study.problem_factors if set(study.members(name)) <= of_search]


def _models(study: Study, sources: Sources) -> list[tuple[Problem, UserCode]]:
    found = [(problem, problem.code(sources)) for problem in distinct_problems(study).values()]
    return [(problem, model) for problem, model in found if model is not None]


def _algorithms(study: Study, sources: Sources) -> list[tuple[UserCode, int]]:
    """Each algorithm, with the number of arguments that its solver passes first."""
    if not study.routing.algorithm_types:
        return []
    choices = {"solver", *(kind.function_setting for kind in study.routing.algorithm_types)}
    choosing = [factor for factor in study.factors if choices & set(study.members(factor))]
    first = study.first_cell()
    solvers = [study.solver_at(first | values) for values in combinations(study, choosing)]
    found = {}
    for solver in solvers:
        if solver.function_setting:
            reference = getattr(solver, solver.function_setting)
            algorithm = sources.function(reference, solver.function_setting)
            found[reference] = algorithm, len(solver.leading_arguments)
    return list(found.values())


def _model_keywords(problem: Problem, model: UserCode) -> Keywords:
    """The model's arguments, apart from the array of weights if it takes one."""
    takes_array = problem.has_solver and getattr(problem, "parameters", None) is None
    return keywords(model.function(), leading=1 if takes_array else 0)


def _named_by_any(each: Iterable[Keywords]) -> set[str]:
    return {name for taken in each if taken is not None for name in taken}


def _taken_by_algorithms(study: Study, sources: Sources) -> set[str]:
    """The varied names that an algorithm spells out, and with `**kwargs`, all that are spare."""
    routing = study.routing
    of_models = [keywords(model.function(), leading=0) for _, model in _models(study, sources)]
    algorithms = _algorithms(study, sources)
    of_algorithms = [keywords(code.function(), leading) for code, leading in algorithms]
    names = " or ".join(code.name for code, _ in algorithms)
    named = _named_by_any(of_algorithms)
    taken = routing.varied.keys() & named

    if None in of_models:  # such a model gets every name that the algorithms do not spell out
        of_problem, spare = routing.closed_to_algorithms(), set()
    else:
        of_problem = routing.closed_to_algorithms() | _named_by_any(of_models)
        older_settings = routing.settings - routing.added_settings.difference(study.claimed)
        spare = routing.varied.keys() - {"solver"} - older_settings - _named_by_any(of_models)

    if shared := taken & of_problem:
        raise StudyError(
            f"Factor {min(shared)} is an argument of {names}, and belongs to the problem too. "
            "Rename the argument."
        )
    if None in of_algorithms:
        return taken | spare
    must_be_taken = routing.fixed_algorithm_arguments().keys() | (spare - routing.settings)
    if strays := must_be_taken - named:
        name = min(strays)
        raise StudyError(
            f"{name!r} is neither a setting nor an argument of {names}. "
            f"{suggestion(name, routing.settings | named)}"
        )
    return taken


def _left_to_settings(study: Study, sources: Sources) -> set[str]:
    """The factors that a setting gave up to the model, and that no model turns out to take."""
    also_arguments = set(study.problem_type.also_arguments)
    left = study.arguments & (also_arguments | study.routing.added_settings)
    if not left:
        return left
    for problem, model in _models(study, sources):
        taken = _model_keywords(problem, model)
        if taken is None:
            sources.notices += [
                f"The factor {name} goes to {model.name}, which takes any argument."
                for name in sorted(left)
            ]
            return set()
        # For `also_arguments`, stores record an answer that skips any model's first argument.
        after_first = keywords(model.function(), leading=1) or set()
        left -= after_first | (taken - also_arguments)
    return left

"""A study's custom solvers: find their functions, and which factors are their arguments."""

from ..design import Study
from ..design.names import algorithm_arguments
from ..errors import StudyError, suggestion
from ..problems.base import Sources
from ..solvers import Custom
from ..solvers.custom import LEADING
from ..user_code import UserCode, keywords


def algorithms_of(study: Study, sources: Sources) -> dict[str, UserCode]:
    """By `Custom.code_key`."""
    if Custom not in study.solver_types:
        return {}
    first = study.values_at([0] * len(study.factors))
    cells = [first]
    for name, values in study.factors.items():
        if {"solver", "algorithm"} & set(study.members(name)):
            cells = [cell | {name: value} for cell in cells for value in values]
    solvers = [solver for solver in map(study.solver_at, cells) if isinstance(solver, Custom)]
    return {s.code_key(): sources.function(s.algorithm, "algorithm") for s in solvers}


def factors_of_algorithms(study: Study, sources: Sources, of_model: set[str] | None) -> list[str]:
    """`of_model` are the keywords of the problem's functions; None if one takes any."""
    algorithms = algorithms_of(study, sources).values()
    each = [keywords(code.function(), len(LEADING)) for code in algorithms]
    taken = set().union(*filter(None, each))
    varied = {name for factor in study.factors for name in study.members(factor)}
    known = set().union(*(kind.model_fields for kind in (study.problem_type, *study.solver_types)))
    unknown, names = varied - known - {"solver"}, " or ".join(code.name for code in algorithms)
    of_problem = set(study.problem_type.model_fields)
    if "data" not in {*study.problem, *varied}:  # then a name such as sigma is free
        of_problem -= set(study.problem_type.also_arguments)
    for name in sorted(varied & taken & (of_problem | (of_model or set()))):
        raise StudyError(
            f"Factor {name} is an argument of {names}, and belongs to the problem too. "
            "Rename the argument."
        )
    if None in each:
        return sorted(varied & taken | (set() if of_model is None else unknown - of_model))
    strays = algorithm_arguments(study.solver).keys() - taken
    for name in sorted(strays | (set() if of_model is None else unknown - taken - of_model)):
        raise StudyError(
            f"{name!r} is neither a setting nor an argument of {names}. "
            f"{suggestion(name, known | taken)}"
        )
    return sorted(varied & taken)

"""A study with its data and code in hand: from a cell's position to its model and its solver."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from ..design.study import Study
from ..model import Model
from ..problems.base import Arrays, Inputs, Problem, Sources
from ..solvers import Custom, Solver
from ..user_code import UserCode, keywords
from ..values import identity
from .algorithms import algorithms_of, factors_of_algorithms

Position = tuple[int, ...]


class Cell(NamedTuple):
    problem: Position  # along the problem's factors
    parameters: int
    solver: Solver
    batch_key: Hashable | None
    signature: str  # equal for cells whose runs are sure to be equal


class LoadedStudy:
    """`arrays_of` gives a problem's data, and `code` holds what `code_of` found."""

    def __init__(
        self, study: Study, arrays_of: Callable[[Problem], Arrays], code: Mapping[str, UserCode]
    ) -> None:
        self.study, self.code, self.arrays_of = study, code, arrays_of
        self._problem_axes = [list(study.factors).index(name) for name in study.problem_factors]
        self.problem = functools.lru_cache(4096)(self._problem)
        self.model = functools.lru_cache(2)(self._model)
        self.cell = functools.lru_cache(8192)(self._cell)

    def inputs(self, problem: Problem) -> Inputs:
        return Inputs(self.arrays_of(problem), self.code.get(problem.inputs_key()))

    def surroundings(self, position: Position) -> contextlib.AbstractContextManager[None]:
        """What a problem's function, if it has one, must be called within."""
        code = self.code.get(self.problem(position).inputs_key()) if self.code else None
        return code.workspace.entered() if code else contextlib.nullcontext()

    def problem_of(self, cell: Position) -> Position:
        return tuple(cell[axis] for axis in self._problem_axes)

    def _problem(self, position: Position) -> Problem:
        pairs = zip(self.study.problem_factors, position, strict=True)
        return self.study.problem_at({name: self.study.factors[name][at] for name, at in pairs})

    def _model(self, position: Position) -> Model:
        problem = self.problem(position)
        return problem.build(self.inputs(problem))

    def _cell(self, position: Position) -> Cell:
        problem = self.problem_of(position)
        model = self.model(problem)
        solver = (
            self.study.solver_at(self.study.values_at(position)).with_code(self.code).filled(model)
        )
        signature = identity([self.problem(problem).effective(), solver.kind, solver.effective()])
        return Cell(problem, model.size, solver, solver.batch_key(model), signature)


def positions(study: Study, factors: Sequence[str]) -> Iterator[Position]:
    """Every combination of positions along these factors."""
    return itertools.product(*(range(len(study.factors[name])) for name in factors))


def combinations(study: Study, factors: Sequence[str]) -> Iterator[dict[str, object]]:
    """Every combination of values of these factors."""
    for values in itertools.product(*(study.factors[name] for name in factors)):
        yield dict(zip(factors, values, strict=True))


def loading_combinations(study: Study) -> Iterator[dict[str, object]]:
    """Every combination of the factors that decide which data or code a cell needs."""
    loaded_from = {
        *study.problem_type.loaded_from,
        *study.problem_type.also_loaded_from,
    } - study.arguments
    return combinations(
        study, [name for name in study.problem_factors if loaded_from & set(study.members(name))]
    )


def distinct_problems(study: Study) -> dict[str, Problem]:
    """One problem for each set of inputs that the study needs, by `inputs_key`."""
    first = study.values_at([0] * len(study.factors))
    problems = (study.problem_at(first | values) for values in loading_combinations(study))
    return {problem.inputs_key(): problem for problem in problems}


def sources_of(study: Study, working_folder: Path | None = None) -> Sources:
    return Sources(study.folder, study.attachments, working_folder or Path.cwd())


def code_of(study: Study, sources: Sources) -> dict[str, UserCode]:
    """All of the user's functions."""
    return _models_of(study, sources) | algorithms_of(study, sources)


def _models_of(study: Study, sources: Sources) -> dict[str, UserCode]:
    """The function of each problem that has one, by `inputs_key`."""
    found = {key: problem.code(sources) for key, problem in distinct_problems(study).items()}
    return {key: code for key, code in found.items() if code is not None}


def settled(study: Study, sources: Sources) -> Study:
    """A factor such as `sigma` is the function's argument if it takes one, and else the setting."""
    if Custom in study.solver_types:
        each = [keywords(code.function(), 0) for code in _models_of(study, sources).values()]
        of_model = None if None in each else set().union(*filter(None, each))
        study = study.replace(of_algorithm=factors_of_algorithms(study, sources, of_model))
    doubtful = study.arguments & set(study.problem_type.also_arguments)
    for code in _models_of(study, sources).values() if doubtful else ():
        taken = keywords(code.function())
        if taken is None:
            sources.notices += [
                f"The factor {name} goes to {code.name}, which takes any argument."
                for name in sorted(doubtful)
            ]
        doubtful = set() if taken is None else doubtful - taken
    return study.replace(claimed=sorted({*study.claimed, *doubtful})) if doubtful else study


def load_study(study: Study) -> LoadedStudy:
    """With its files read and its functions found, for use without a store."""
    study = settled(study, sources := sources_of(study))
    arrays = {key: problem.load(sources) for key, problem in distinct_problems(study).items()}
    return LoadedStudy(study, lambda problem: arrays[problem.inputs_key()], code_of(study, sources))

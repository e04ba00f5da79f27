"""Check every cell before a launch, and find what the dataset must have room for."""

from dataclasses import dataclass, field

import numpy as np

from ..design.study import Study
from ..errors import StudyError, suggestion
from ..model import Model
from ..problems.base import Arrays
from ..solvers.outcome import (
    FINAL_VARIABLES,
    PENALTY_VARIABLES,
    REJECTION_VARIABLES,
    TRACE_VARIABLES,
    Variable,
    is_recorded,
)
from ..user_code import keywords
from .loaded import LoadedStudy, Position, combinations, distinct_problems, positions

_MAX_RUN_BYTES = 2 * 10**9


@dataclass
class Survey:
    sizes: dict[str, int] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    # Values along `parameter`, after the factors that they depend on.
    parameter_labels: dict[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)
    typical_levels: float = 0.0
    has_batches: bool = False
    likely_evaluations: float = 0.0  # of the average run
    likely_seconds: float = 0.0  # of the slowest, unless it runs a user's code
    notices: list[str] = field(default_factory=list)

    def run_bytes(self, *, typical: bool = False) -> float:
        """The most, or the likely amount, that one run stores."""
        sizes = self.sizes | ({"level": self.typical_levels} if typical else {})
        counts = [np.prod([float(sizes[dim]) for dim in v.dims]) for v in self.variables.values()]
        return 8 * float(sum(counts))

    def grow(self, sizes: dict[str, int]) -> None:
        for dim, size in sizes.items():
            self.sizes[dim] = max(size, self.sizes.get(dim, 0))


def survey(loaded: LoadedStudy) -> Survey:
    study = loaded.study
    _check_argument_factors(loaded)
    found = Survey(variables=FINAL_VARIABLES | TRACE_VARIABLES)
    idle, seen, labels = (
        set(study.factors) - {"solver", *study.groups, *study.algorithm_arguments},
        set(),
        {},
    )
    idle_settings = _fixed_settings(study)
    for position in positions(study, study.problem_factors):
        problem, model = loaded.problem(position), loaded.model(position)
        found.grow({"parameter": model.size})
        idle -= set(study.problem_factors) - (problem.unused() - study.arguments)
        found.variables |= PENALTY_VARIABLES if model.has_penalty else {}
        found.variables |= REJECTION_VARIABLES if model.rejected is not None else {}
        pairs = zip(study.problem_factors, position, strict=True)
        mixed = {name: study.factors[name][at] for name, at in pairs if name in study.mixed_factors}
        idle_settings -= {("", name) for name in study.problem.keys() - problem.unused()}
        labels[position] = problem.parameter_labels(loaded.inputs(problem))
        if (outline := (model.outline(), *mixed.values())) not in seen:
            seen.add(outline)
            used = _survey_solvers(loaded, mixed, model, found)
            idle -= {name for _, name in used}
            idle_settings -= used | {("", name) for _, name in used}
    for name in sorted(idle):
        raise StudyError(
            f"Factor {name} has no effect in any cell, given the other settings. "
            "Remove it, or set what switches it on; `lehr list` explains each setting."
        )
    found.notices += [
        f"{name} does nothing here, given the other settings. `lehr list` explains each."
        for _, name in sorted(idle_settings)
    ]
    found.variables = {n: v for n, v in found.variables.items() if is_recorded(n, study.record)}
    for name in sorted(found.variables.keys() & study.factors.keys()):
        raise StudyError(
            f"Factor {name} has the name of a dataset variable. Rename it, in the function too."
        )
    found.parameter_labels = _stacked(study, labels, found.sizes["parameter"])
    if found.run_bytes() > _MAX_RUN_BYTES:
        raise StudyError(
            f"One run could record {found.run_bytes() / 1e9:,.1f} GB; the limit is 2 GB. "
            'Set record = "scalars", or lower max_levels or sample_count.'
        )
    return found


def _fixed_settings(study: Study) -> set[tuple[str, str]]:
    """Each setting that the study gives, after the solver whose own table holds it, if any."""
    kinds = {solver.kind for solver in study.solver_types}
    shared = {*study.problem, *study.solver} - {"kind", *kinds}
    own = {(kind, name) for kind in kinds for name in study.solver.get(kind, {})}
    return own | {("", name) for name in shared}


def _survey_solvers(
    loaded: LoadedStudy, mixed: dict[str, str], model: Model, found: Survey
) -> set[tuple[str, str]]:
    """Returns the settings that some solver uses, each with that solver's kind."""
    used: set[tuple[str, str]] = set()
    study, levels, lengths = loaded.study, [], []
    for values in combinations(study, study.solver_factors):
        solver = study.solver_at(mixed | values).with_code(loaded.code).filled(model)
        used |= {(solver.kind, name) for name in type(solver).model_fields.keys() - solver.unused()}
        found.grow(solver.sizes())
        found.variables |= solver.variables()
        found.has_batches = found.has_batches or solver.batch_key(model) is not None
        levels.append(solver.typical_levels())
        lengths.append(solver.likely_evaluations(model))
        found.likely_seconds = max(found.likely_seconds, solver.likely_seconds(model))
    found.typical_levels = max(found.typical_levels, float(np.mean(levels)))
    found.likely_evaluations = max(found.likely_evaluations, float(np.mean(lengths)))
    return used


def _check_argument_factors(loaded: LoadedStudy) -> None:
    study = loaded.study
    settings = {*study.problem_type.model_fields}.union(
        *(s.model_fields for s in study.solver_types)
    )
    problems = distinct_problems(study)
    for key, code in loaded.code.items():
        named = getattr(problems.get(key), "parameters", None)
        taken = keywords(code.function(), leading=int(named is None))
        if taken is None or key not in problems:
            continue
        columns = {name.partition("_")[2] for name in loaded.arrays_of(problems[key])}
        taken -= {*(named or ()), *study.problem.get("arguments", ()), *(columns if named else ())}
        for name in (name for factor in study.factors for name in study.members(factor)):
            if name in settings - study.arguments and name in taken:
                raise StudyError(
                    f"Factor {name} is both a setting and an argument of {code.name}. Rename "
                    "the argument."
                )
            if name in study.arguments and name not in taken and name in study.factors:
                raise StudyError(
                    f"Factor {name!r} is neither a setting nor an argument of {code.name}. "
                    f"{suggestion(name, settings | taken)}"
                )


def _stacked(
    study: Study, labels: dict[Position, Arrays], parameters: int
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    shape = [len(study.factors[name]) for name in study.problem_factors]
    stacked = {}
    for name, example in next(iter(labels.values())).items():
        values = np.full(
            (*shape, parameters), "" if example.dtype == object else np.nan, example.dtype
        )
        for position, arrays in labels.items():
            values[position][: len(arrays[name])] = arrays[name]
        dims = list(study.problem_factors)
        for axis in reversed(range(len(dims))):
            first = values.take([0], axis)
            if ((values == first) | ((values != values) & (first != first))).all():
                values = values.take(0, axis)
                del dims[axis]
        stacked[name] = (*dims, "parameter"), values
    return stacked

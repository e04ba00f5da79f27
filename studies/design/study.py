"""A validated description of a full factorial study."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, Self

from .. import catalog
from ..errors import StudyError, suggestion
from ..problems import PROBLEMS, Problem
from ..problems.base import attachment_name
from ..readers import is_file_table
from ..settings import Count, Number, Settings, setting, shown
from ..solvers import SOLVERS, Custom, Solver
from ..values import changes_type, plain
from .factors import MAX_CELLS, Group, factor_values, is_group, matching_files
from .names import algorithm_arguments, check_group_name, check_names
from .study_file import read_study_file

MAX_RUNS = 100_000_000


class Design(Settings):
    """The keys at the top of a study file."""

    kind = "A study"
    can_be_factors = False

    seed: Count = setting(0, "decides every random number", ge=0)
    replicates: Count = setting(1, "runs of each cell", ge=1)
    record: Literal["full", "scalars", "final"] = setting(
        "full", "scalars leaves out trace_weights; final leaves out every trace"
    )
    timeout: Number | None = setting(None, "a run that takes more seconds than this fails", gt=0)


class Study:
    """A problem, a solver, and the factors to vary. It takes the keys of a study file.

    Where the file names a data file or a function, an array or the function itself will do.

    Parameters
    ----------
    problem : mapping or str, optional
        The problem's `kind` and settings, or its kind alone. By default, "strata".
    solver : mapping or str, optional
        The same for the solver. By default, "anneal".
    factors : mapping, optional
        For each setting to vary, a list of values or a range.
    folder : str or path
        Where relative paths start.
    design : any
        `seed`, `replicates`, `record` and `timeout`.

    Raises
    ------
    StudyError
        If a key or a value is not valid.

    Examples
    --------
    >>> Study(factors={"step_size": [0.05, 0.1]}, replicates=10).runs
    20
    """

    def __init__(
        self,
        *,
        problem: Mapping[str, Any] | str | None = None,
        solver: Mapping[str, Any] | str | None = None,
        factors: Mapping[str, Any] | None = None,
        folder: str | os.PathLike[str] = ".",
        **design: Any,
    ) -> None:
        # The factors that were found to be settings, though an argument could have their name.
        self.claimed: list[str] = design.pop("claimed", [])
        # The factors that a custom solver's function was found to take; None before a look at it.
        self.of_algorithm: list[str] | None = design.pop("of_algorithm", None)
        _check_top_keys(design)
        checked = Design.checked(plain(design, "study"))
        self.seed, self.replicates = checked.seed, checked.replicates
        self.record, self.timeout = checked.record, checked.timeout
        self.folder = Path(folder).resolve()
        self.origin: tuple[str, float | None] | None = None  # its file, and the timeout there

        table: dict[str, Any] = {"kind": "strata"} | _table("problem", problem)
        self.problem_type = PROBLEMS[_known("problem", table["kind"], PROBLEMS)]
        self.attachments = _detach(table, self.problem_type.external)
        self.problem: dict[str, Any] = plain(table, "problem")
        self.solver: dict[str, Any] = plain(self._without_functions(solver), "solver")
        self.groups: dict[str, Group] = {}
        self.factors = {
            name: self._values(name, v) for name, v in _table("factors", factors).items()
        }
        self._check_size()
        self._sort_factors()
        self._check_values()
        given = dict(table.get("arguments", {})) | {
            name: list(values) for name, values in (factors or {}).items() if name in self.arguments
        }
        self.notices = [
            f"The argument {name} reaches the function as a study file would hold it: arrays and "
            "tuples as lists, paths and keys as text. Convert it there, or use functools.partial."
            for name, value in given.items()
            if changes_type(value)
        ]

    def _without_functions(self, solver: Mapping[str, Any] | str | None) -> dict[str, Any]:
        table = _table("solver", solver)
        if isinstance(table.get(Custom.kind), Mapping):
            table[Custom.kind] = dict(table[Custom.kind])
            self.attachments |= _detach(table[Custom.kind], ["algorithm"], " of custom")
        self.attachments |= _detach(table, ["algorithm"] * callable(table.get("algorithm")))
        return table

    def _values(self, name: str, given: Any) -> list[Any]:
        if isinstance(given, Mapping) and "files" in given and not is_group(given):
            given = matching_files(name, plain(given, name), self.folder)
        if not is_group(given) or name in ("problem", "solver"):
            return factor_values(name, plain(given, name))
        group = {str(label): dict(settings) for label, settings in given.items()}
        for label, settings in group.items():
            objects = [
                k for k in self.problem_type.external if not isinstance(settings.get(k), list)
            ]
            objects += ["algorithm"] * callable(settings.get("algorithm"))
            self.attachments |= _detach(settings, objects, f" of {label}")
        self.groups[name] = plain(group, name)
        return list(group)

    def members(self, factor: str) -> list[str]:
        """The settings and arguments that a factor varies."""
        group = self.groups.get(factor, {"": {factor: None}})
        return list(dict.fromkeys(name for settings in group.values() for name in settings))

    def _expanded(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Factor values, with each label of a group replaced by its settings."""
        parts = (self.groups[k][v] if k in self.groups else {k: v} for k, v in values.items())
        return {name: value for part in parts for name, value in part.items()}

    def _sort_factors(self) -> None:
        """Find the solvers, and which factors are the problem's, the solver's, or both."""
        varied: dict[str, bool] = {}
        kinds = []
        for factor, values in self.factors.items():
            if factor in self.groups:
                others = [
                    name
                    for other in self.factors
                    if other != factor
                    for name in self.members(other)
                ]
                check_group_name(factor, self.members(factor), others)
            cells = [self._expanded({factor: value}) for value in values]
            varied |= {name: all(name in cell for cell in cells) for name in self.members(factor)}
            kinds += [cell["solver"] for cell in cells if "solver" in cell]
        if not varied.get("solver"):
            kinds.append(self.solver.setdefault("kind", "anneal"))
        self.solver_types = list(
            dict.fromkeys(SOLVERS[_known("solver", kind, SOLVERS)] for kind in kinds)
        )
        has_weights = "lower" in {*self.problem, *varied}
        shadowed = (set(self.problem_type.also_arguments) if has_weights else set()) - {
            *self.claimed
        }
        self.algorithm_arguments = set(self.of_algorithm or ()) & varied.keys()
        if self.of_algorithm is None and Custom in self.solver_types:
            known = (kind.model_fields for kind in (self.problem_type, *self.solver_types))
            self.algorithm_arguments = varied.keys() - {"solver"}.union(*known)
        self.arguments, self._of_solver = check_names(
            self.problem,
            self.problem_type,
            self.solver,
            self.solver_types,
            varied,
            shadowed,
            self.algorithm_arguments,
        )
        self.solver_factors = [k for k in self.factors if self._of_solver >= set(self.members(k))]
        self.problem_factors = [k for k in self.factors if k not in self.solver_factors]
        self.mixed_factors = [
            k for k in self.problem_factors if self._of_solver & set(self.members(k))
        ]

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML study file. Paths in it are relative to the file.

        Parameters
        ----------
        path : str or path
            The file.

        Returns
        -------
        Study
            The validated study.

        Raises
        ------
        StudyError
            If the file cannot be read, or is not valid.

        Examples
        --------
        >>> Study.from_file("steps.toml").cells
        6
        """
        fields = read_study_file(Path(path))
        try:
            _check_top_keys({key: 0 for key in fields if key not in _TABLES})
            study = cls(**fields, folder=Path(path).parent)
        except StudyError as error:
            raise StudyError(f"{path}: {error}") from None
        study.origin = Path(path).name, study.timeout
        return study

    @classmethod
    def from_catalog(cls, name: str) -> Self:
        """One of the studies that `lehr list` shows.

        Parameters
        ----------
        name : str
            Its name.

        Returns
        -------
        Study
            The validated study.

        Raises
        ------
        StudyError
            If there is no such study.

        Examples
        --------
        >>> Study.from_catalog("factorial").runs
        18900
        """
        return cls.from_file(catalog.path_of(name))

    @classmethod
    def from_json(cls, text: str, folder: str | os.PathLike[str] = ".") -> Self:
        """The inverse of `to_json`.

        Parameters
        ----------
        text : str
            What `to_json` returned.
        folder : str or path
            Where relative paths start.

        Returns
        -------
        Study
            The validated study.

        Raises
        ------
        StudyError
            If the study is not valid.

        Examples
        --------
        >>> Study.from_json(xr.open_zarr("steps.zarr").attrs["study"]).replicates
        16
        """
        return cls(**json.loads(text), folder=folder)

    def to_json(self) -> str:
        """What decides the results: everything but `timeout` and `folder`.

        Returns
        -------
        str
            The text that a store keeps as its attribute `study`.

        Examples
        --------
        >>> Study.from_json(Study(seed=3).to_json()).seed
        3
        """
        return json.dumps(self._fields())

    def replace(self, **changes: Any) -> Self:
        """Copy the study, with other values for some of its keys.

        Parameters
        ----------
        **changes : any
            The keys, as `Study` takes them.

        Returns
        -------
        Study
            The validated study.

        Raises
        ------
        StudyError
            If the changed study is not valid.

        Examples
        --------
        >>> Study().replace(replicates=300).runs
        300
        """
        launching: dict[str, Any] = {"timeout": self.timeout, "folder": self.folder}
        fields = self._fields() | launching | changes
        fields["factors"] = dict(fields["factors"] or {})
        for name, group in self.groups.items():  # a group's labels will do for its tables
            labels = fields["factors"].get(name)
            if isinstance(labels, list) and all(isinstance(k, str) and k in group for k in labels):
                fields["factors"][name] = {label: group[label] for label in labels}
        study = type(self)(**fields)
        study.attachments, study.origin = self.attachments | study.attachments, self.origin
        study.notices = list(dict.fromkeys(self.notices + study.notices))
        return study

    def _fields(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("seed", "replicates", "record", *_TABLES)}
        fields["factors"] = self.factors | self.groups
        if self.of_algorithm is not None:
            fields["of_algorithm"] = self.of_algorithm
        return fields | ({"claimed": self.claimed} if self.claimed else {})

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._fields().items())
        return f"Study({fields})"

    @property
    def cells(self) -> int:
        return math.prod(map(len, self.factors.values()))

    @property
    def runs(self) -> int:
        return self.cells * self.replicates

    def values_at(self, indices: Sequence[int]) -> dict[str, Any]:
        """The factor values of a cell, from its position along each factor."""
        pairs = zip(self.factors.items(), indices, strict=False)
        return {name: values[index] for (name, values), index in pairs}

    def problem_at(self, values: Mapping[str, Any]) -> Problem:
        """The problem's settings in the cell with these factor values."""
        given = {name: value for name, value in self.problem.items() if name != "kind"}
        for name, value in self._expanded({k: values[k] for k in self.problem_factors}).items():
            if name in self.arguments:
                given["arguments"] = given.get("arguments", {}) | {name: value}
            elif name not in self._of_solver:
                given[name] = value
        return self.problem_type.checked(given)

    def solver_at(self, values: Mapping[str, Any]) -> Solver:
        """The solver's settings in the cell with these factor values."""
        own = self._expanded({k: values[k] for k in (*self.solver_factors, *self.mixed_factors)})
        own = {name: value for name, value in own.items() if name in self._of_solver}
        solver_type = SOLVERS[own.get("solver") or self.solver["kind"]]
        shared, varied = (
            {k: v for k, v in part.items() if k in solver_type.model_fields}
            for part in (self.solver, own)
        )
        given = shared | self.solver.get(solver_type.kind, {}) | varied
        if solver_type is Custom:
            arguments = {name: own[name] for name in own.keys() & self.algorithm_arguments}
            given["arguments"] = (
                algorithm_arguments(self.solver) | given.get("arguments", {}) | arguments
            )
        return solver_type.checked(given)

    def _check_size(self) -> None:
        if self.cells > MAX_CELLS or self.runs > MAX_RUNS:
            raise StudyError(
                f"This study has {self.cells:,} cells and {self.runs:,} runs; the limits are "
                f"{MAX_CELLS:,} and {MAX_RUNS:,}. Use fewer values or replicates, or split it."
            )

    def _check_values(self) -> None:
        """Validate every value, and give it its setting's type: a step size of 1 becomes 1.0."""
        first = self.values_at([0] * len(self.factors))
        self.problem_at(first)
        for name in self.problem_factors:
            if name not in {*self.arguments, *self.groups}:
                problems = (self.problem_at(first | {name: v}) for v in self.factors[name])
                self.factors[name] = [getattr(problem, name) for problem in problems]
        cells = [
            first | {name: v}
            for name in {*self.groups, "solver"}
            for v in self.factors.get(name, [])
        ]
        for cell in cells or [first]:
            self.problem_at(cell)
            for name in set(self.solver_factors) & set(type(self.solver_at(cell)).model_fields) - {
                *self.groups
            }:
                solvers = (self.solver_at(cell | {name: value}) for value in self.factors[name])
                self.factors[name] = [getattr(solver, name) for solver in solvers]


_TABLES = ("problem", "solver", "factors")


def _check_top_keys(design: Mapping[str, Any]) -> None:
    for key in design:
        if key in Design.model_fields:
            continue
        for table, registry in (("solver", SOLVERS), ("problem", PROBLEMS)):
            if any(key in settings.model_fields for settings in registry.values()):
                raise StudyError(f"{key} is a {table} setting. Move it to [{table}] or [factors].")
        raise StudyError(
            f"A study has no key {key!r}. {suggestion(key, [*Design.model_fields, *_TABLES])}"
        )


def _table(name: str, given: Any) -> dict[str, Any]:
    if isinstance(given, str) and name != "factors":
        return {"kind": given}
    if given is not None and not isinstance(given, Mapping):
        raise StudyError(f"{name} cannot be {shown(given)}. It must be a table: [{name}].")
    table = dict(given or {})
    for key in sorted(table.keys() & Design.model_fields.keys()):
        if name != "factors" or isinstance(table[key], int | float | str):
            raise StudyError(f"{key} stands in [{name}]. Move it to the top, above every table.")
    return table


def _known(what: str, kind: Any, registry: Mapping[str, Any]) -> str:
    if not isinstance(kind, str) or kind not in registry:
        raise StudyError(f"There is no {what} {shown(kind)}. {suggestion(str(kind), registry)}")
    return kind


def _detach(problem: dict[str, Any], keys: Sequence[str], owner: str = "") -> dict[str, Any]:
    """Take arrays and functions out of a problem's table, leaving a name in each one's place."""
    attachments = {}
    for key in keys:
        value: Any = problem.get(key)
        if is_file_table(value):
            problem[key] = dict(value)
            if not isinstance(value["file"], str | os.PathLike):
                problem[key]["file"] = attachment_name(key + owner)
                attachments[attachment_name(key + owner)] = value["file"]
        elif not isinstance(value, str | os.PathLike | int | float | None):
            problem[key] = attachment_name(key + owner)
            attachments[problem[key]] = value
    return attachments

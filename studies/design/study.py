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
from ..solvers import SOLVERS, Solver
from ..values import changes_type, plain
from .factors import MAX_CELLS, factor_values
from .names import check_names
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
        _check_top_keys(design)
        checked = Design.checked(plain(design, "study"))
        self.seed, self.replicates = checked.seed, checked.replicates
        self.record, self.timeout = checked.record, checked.timeout
        self.folder = Path(folder).resolve()
        self.factors = {
            name: factor_values(name, values)
            for name, values in plain(_table("factors", factors), "factors").items()
        }
        self._check_size()

        table: dict[str, Any] = {"kind": "strata"} | _table("problem", problem)
        self.problem_type = PROBLEMS[_known("problem", table["kind"], PROBLEMS)]
        self.attachments = _detach(table, self.problem_type.external)
        self.problem: dict[str, Any] = plain(table, "problem")
        self.solver: dict[str, Any] = plain(_table("solver", solver), "solver")
        kinds = self.factors.get("solver") or [self.solver.setdefault("kind", "anneal")]
        self.solver_types = [SOLVERS[_known("solver", kind, SOLVERS)] for kind in kinds]

        self.problem_factors, self.solver_factors = check_names(
            self.problem, self.problem_type, self.solver, self.solver_types, list(self.factors)
        )
        self._check_values()
        arguments = dict(table.get("arguments", {})) | {
            name: list(values)
            for name, values in (factors or {}).items()
            if name in self.problem_factors and name not in self.problem_type.model_fields
        }
        self.notices = [
            f"The argument {name} reaches the function as a study file would hold it: arrays and "
            "tuples as lists, paths and keys as text. Convert it there, or use functools.partial."
            for name, value in arguments.items()
            if changes_type(value)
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
            return cls(**fields, folder=Path(path).parent)
        except StudyError as error:
            raise StudyError(f"{path}: {error}") from None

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
        study = type(self)(**(self._fields() | launching | changes))
        study.attachments = self.attachments | study.attachments
        study.notices = list(dict.fromkeys(self.notices + study.notices))
        return study

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("seed", "replicates", "record", *_TABLES)}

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
        for name in self.problem_factors:
            if name in self.problem_type.model_fields:
                given[name] = values[name]
            else:
                given["arguments"] = given.get("arguments", {}) | {name: values[name]}
        return self.problem_type.checked(given)

    def solver_at(self, values: Mapping[str, Any]) -> Solver:
        """The solver's settings in the cell with these factor values."""
        solver_type = SOLVERS[values.get("solver") or self.solver["kind"]]
        shared = self.solver | {name: values[name] for name in self.solver_factors}
        given = {name: value for name, value in shared.items() if name in solver_type.model_fields}
        return solver_type.checked(given | self.solver.get(solver_type.kind, {}))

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
            if name in self.problem_type.model_fields:
                problems = (self.problem_at(first | {name: v}) for v in self.factors[name])
                self.factors[name] = [getattr(problem, name) for problem in problems]
        for solver_type in self.solver_types:
            cell = first | {"solver": solver_type.kind}
            self.solver_at(cell)
            for name in set(self.solver_factors) & set(solver_type.model_fields):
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


def _detach(problem: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    """Take arrays and functions out of a problem's table, leaving a name in each one's place."""
    attachments = {}
    for key in keys:
        value: Any = problem.get(key)
        if is_file_table(value):
            problem[key] = dict(value)
            if not isinstance(value["file"], str | os.PathLike):
                problem[key]["file"] = attachment_name(key)
                attachments[attachment_name(key)] = value["file"]
        elif not isinstance(value, str | os.PathLike | int | float | None):
            problem[key] = attachment_name(key)
            attachments[problem[key]] = value
    return attachments

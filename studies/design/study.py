"""A validated description of a full factorial study."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from ...display import html_heading, html_output, html_table
from .. import catalog
from ..errors import StudyError
from ..problems import PROBLEMS, Problem, Sources
from ..problems.inverse import Inverse
from ..solvers import Solver
from ..values import changes_type, plain, text_of
from .attachments import (
    detach_from_group,
    detach_from_problem,
    detach_from_solver,
    has_function_placeholder,
)
from .columns import Column, check_columns, column_values, is_column
from .factors import (
    MAX_CELLS,
    Group,
    factor_values,
    is_group,
    matching_files,
    members,
    refuse_too_many_cells,
    varied_names,
)
from .routing import Routing
from .study_file import TABLES, Design, as_table, check_top_keys, known_kind, read_study_file

MAX_RUNS = 100_000_000  # an arbitrary limit, which catches a slip in `replicates` or a range
# The key under which `replace` hands on the attachments, which a factor from a column may read.
_INHERITED = "<attachments>"
_MOST_SHOWN, _LONGEST_TEXT = 20, 400  # values of a factor, and characters of one, in a table
_UNREAD = None  # the one value of a factor from a column, until the table has been read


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
    claimed : sequence of str
        Set by a launch, and kept by `to_json`: the factors that are settings because the model
        has no argument of their name.
    of_algorithm : sequence of str, optional
        Set by a launch too: the factors that are arguments of a custom solver's algorithm.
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
        claimed: Sequence[str] = (),
        of_algorithm: Sequence[str] | None = None,
        **design: Any,
    ) -> None:
        inherited: dict[str, Any] = design.pop(_INHERITED, {})
        check_top_keys(design)
        checked = Design.checked(plain(design, "study"))
        self.seed, self.replicates = checked.seed, checked.replicates
        self.record, self.timeout = checked.record, checked.timeout
        self.folder = Path(folder).resolve()
        self.origin: tuple[str, float | None] | None = None  # its file's name, and timeout there
        self.claimed = list(claimed)
        self.of_algorithm = None if of_algorithm is None else list(of_algorithm)

        problem_table = {"kind": "strata"} | as_table("problem", problem)
        self.problem_type = PROBLEMS[known_kind("problem", problem_table["kind"], PROBLEMS)]
        self.attachments = inherited | detach_from_problem(problem_table, self.problem_type)
        self.problem: dict[str, Any] = plain(problem_table, "problem")

        solver_table = as_table("solver", solver)
        self.attachments |= detach_from_solver(solver_table)
        self.solver: dict[str, Any] = plain(solver_table, "solver")

        factor_table = as_table("factors", factors)
        refuse_too_many_cells(factor_table)
        self.groups: dict[str, Group] = {}
        self.columns: dict[str, str] = {}  # of each factor that is a column of the data
        self.factors = {name: self._read_factor(name, v) for name, v in factor_table.items()}
        if not self.is_simulation and not varied_names(self.factors, self.groups).get("solver"):
            self.solver.setdefault("kind", "anneal")

        self._check_size()
        self._route()
        self._check_values()
        self._read_columns()
        self.notices = self._conversion_notices(problem_table, factor_table)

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
            check_top_keys(fields)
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
        for name, column in self.columns.items():  # and a column's values will do for it
            if isinstance(values := fields["factors"].get(name), list):
                fields["factors"][name] = {"column": column, "values": values}
        fields[_INHERITED] = self.attachments
        study = type(self)(**fields)
        study.origin = self.origin
        study.notices = list(dict.fromkeys(self.notices + study.notices))
        return study

    def _fields(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("seed", "replicates", "record", *TABLES)}
        columns = {k: {"column": v, "values": self.factors[k]} for k, v in self.columns.items()}
        fields["factors"] = self.factors | self.groups | columns
        if self.of_algorithm is not None:
            fields["of_algorithm"] = self.of_algorithm
        if self.claimed:
            fields["claimed"] = self.claimed
        return fields

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self._fields().items())
        return f"Study({fields})"

    def _repr_html_(self) -> str:
        size = f"A study. Cells: {self.cells:,}. Runs: {self.runs:,}."
        return html_output([html_heading(size), html_table(["key", "value"], self.as_rows())])

    def as_rows(self) -> list[tuple[str, str]]:
        """Each key with its value as text, shortened to suit a table."""
        rows = [(name, str(getattr(self, name))) for name in ("seed", "replicates", "record")]
        for table in ("problem", "solver"):
            for name, value in getattr(self, table).items():
                text = json.dumps(value, ensure_ascii=False)
                rows.append((f"{table}.{name}", text[:_LONGEST_TEXT]))
        for name, values in self.factors.items():
            shown = ", ".join(text_of(value)[:_LONGEST_TEXT] for value in values[:_MOST_SHOWN])
            more = len(values) - _MOST_SHOWN
            rows.append((f"factors.{name}", f"{shown} and {more:,} more" if more > 0 else shown))
        return rows

    @property
    def has_function_objects(self) -> bool:
        """Whether a function was given as an object, which no store can supply."""
        group_tables = [table for group in self.groups.values() for table in group.values()]
        solver_tables = [table for table in self.solver.values() if isinstance(table, dict)]
        tables = [self.problem, self.solver, *solver_tables, *group_tables]
        return any(has_function_placeholder(table) for table in tables)

    @property
    def is_simulation(self) -> bool:
        return not self.problem_type.has_solver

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

    def first_cell(self) -> dict[str, Any]:
        """The first value of every factor."""
        return {name: values[0] for name, values in self.factors.items()}

    def members(self, factor: str) -> list[str]:
        """The settings and arguments that a factor varies."""
        return members(factor, self.groups)

    @property
    def data_factors(self) -> list[str]:
        """The factors that choose the data and nothing else: columns, and files."""
        return [k for k in self.problem_factors if k in self.columns or self._chooses_file(k)]

    def _chooses_file(self, factor: str) -> bool:
        return self.members(factor) == ["data"] and "data" not in self.arguments

    def problem_at(self, values: Mapping[str, Any]) -> Problem:
        """The problem's settings in the cell with these factor values."""
        problem = self.problem_type.checked(self.routing.problem_settings(values))
        if self.columns and isinstance(problem, Inverse):
            return problem.of_group({v: text_of(values[k]) for k, v in self.columns.items()})
        return problem

    def solver_at(self, values: Mapping[str, Any]) -> Solver:
        """The solver's settings in the cell with these factor values."""
        solver_type, settings = self.routing.solver_settings(values)
        return solver_type.checked(settings)

    def _read_factor(self, name: str, given: Any) -> list[Any]:
        """A factor's values. A group's are its labels, and its tables go into `groups`."""
        if is_column(given):
            try:
                column = Column.checked(plain(given, name))
            except StudyError as error:
                raise StudyError(f"Factor {name}: {error}") from None
            self.columns[name] = column.column
            return [_UNREAD] if column.values is None else factor_values(name, column.values)
        if isinstance(given, Mapping) and "files" in given and not is_group(given):
            given = matching_files(name, plain(given, name), self.folder)
        if not is_group(given) or name in ("problem", "solver"):
            return factor_values(name, plain(given, name))
        group = {str(label): dict(table) for label, table in given.items()}
        for label, table in group.items():
            self.attachments |= detach_from_group(table, self.problem_type, label)
        self.groups[name] = plain(group, name)
        return list(group)

    def _read_columns(self) -> None:
        """Find the values of each factor from a column that does not list them."""
        unread = [name for name in self.columns if self.factors[name] == [_UNREAD]]
        if not unread:
            return
        choosing = [name for name in self.problem_factors if "data" in self.members(name)]
        tables = [{name: value} for name in choosing for value in self.factors[name]] or [{}]
        problems = [self.problem_at(self.first_cell() | values) for values in tables]
        sources = Sources(self.folder, self.attachments)
        for name in unread:
            self.factors[name] = column_values(problems, self.columns[name], sources)
        self._check_size()

    def _check_size(self) -> None:
        if self.cells > MAX_CELLS or self.runs > MAX_RUNS:
            raise StudyError(
                f"This study has {self.cells:,} cells and {self.runs:,} runs; the limits are "
                f"{MAX_CELLS:,} and {MAX_RUNS:,}. Use fewer values or replicates, or split it."
            )

    def _route(self) -> None:
        self.routing = routing = Routing(
            self.problem_type,
            self.problem,
            self.solver,
            self.factors,
            self.groups,
            self.claimed,
            self.of_algorithm,
            self.columns,
        )
        check_columns(self.columns, self.problem_type, routing.names_taken)
        self.solver_types = routing.solver_types
        self.arguments = routing.model_arguments
        self.algorithm_arguments = routing.algorithm_arguments
        self.problem_factors = routing.problem_factors
        self.solver_factors = routing.solver_factors
        self.mixed_factors = routing.mixed_factors

    def _check_values(self) -> None:
        """Validate every value, and give it its setting's type: a step size of 1 becomes 1.0."""
        first = self.first_cell()
        settings = self.routing.varied_settings - self.groups.keys()
        self.problem_at(first)
        for name in self.problem_factors:
            if name in settings:
                problems = (self.problem_at(first | {name: v}) for v in self.factors[name])
                self.factors[name] = [getattr(problem, name) for problem in problems]

        # Any label of a group, and any kind of solver, may bring settings of its own.
        switches = [name for name in self.factors if name in self.groups or name == "solver"]
        cells = [first | {name: value} for name in switches for value in self.factors[name]]
        for cell in cells or [first]:
            self.problem_at(cell)
            solver_type = type(self.solver_at(cell))
            for name in self.solver_factors:
                if name in settings and name in solver_type.model_fields:
                    solvers = (self.solver_at(cell | {name: v}) for v in self.factors[name])
                    self.factors[name] = [getattr(solver, name) for solver in solvers]

    def _conversion_notices(
        self, problem: Mapping[str, Any], factors: Mapping[str, Any]
    ) -> list[str]:
        """A notice for each argument of the model, as it was given, whose type JSON lacks."""
        fixed = dict(problem.get("arguments", {}))
        varied = {name: list(values) for name, values in factors.items() if name in self.arguments}
        return [
            f"The argument {name} reaches the function as a study file would hold it: arrays and "
            "tuples as lists, paths and keys as text. Convert it there, or use functools.partial."
            for name, value in (fixed | varied).items()
            if changes_type(value)
        ]

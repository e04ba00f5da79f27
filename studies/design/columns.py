"""A factor that is a column of the problem's table, as `subject = { column = "Subject" }`."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..errors import StudyError
from ..problems import Problem, Sources
from ..problems.inverse import Inverse
from ..settings import REQUIRED, Settings, setting
from ..values import text_of
from .factors import is_group


class Column(Settings):
    """One problem for each value in a column of `data`."""

    kind = "a factor from a column"
    can_be_factors = False

    column: str = setting(REQUIRED, "the column's name")
    values: list[Any] | None = setting(None, "those of its values to fit. Default: all")


def is_column(given: Any) -> bool:
    is_table = isinstance(given, Mapping) and "files" not in given and not is_group(given)
    return is_table and "column" in given


def check_columns(
    columns: Mapping[str, str], problem_type: type[Problem], taken: Iterable[str]
) -> None:
    """`columns` has each such factor's column, and `taken` the names that mean something else."""
    for name, column in columns.items():
        if not issubclass(problem_type, Inverse):
            raise StudyError(
                f"Factor {name} is a column, but {problem_type.kind} fits no table. Use "
                'kind = "formula" or "python", or give each data set a file.'
            )
        if name in taken or not name.isidentifier() or name.startswith(("trace_", "__")):
            raise StudyError(
                f"A factor from a column cannot be called {name!r}, which is no plain name or "
                "means something else here. Give it another; its column stays as it is."
            )
        if list(columns.values()).count(column) > 1:
            raise StudyError(f"Two factors are the column {column!r}. Keep one of them.")


def column_values(problems: Iterable[Problem], column: str, sources: Sources) -> list[Any]:
    """The labels in the tables of these problems, in the order that they first appear."""
    found: dict[str, Any] = {}
    for problem in problems:
        assert isinstance(problem, Inverse)
        for label in problem.table(sources, column).texts(column).labels().values:
            found.setdefault(text_of(label), label)
    if not found:
        raise StudyError(f"The column {column!r} is empty. Name one that tells the groups apart.")
    return list(found.values())

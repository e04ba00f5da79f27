"""Tables with named columns."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import StudyError, suggestion
from .arrays import read_vector
from .cells import Row, Sheet, is_number, readings


class Table(NamedTuple):
    """Column names, and a way to read one. A column that nobody asks for may hold anything."""

    origin: str
    names: list[str]
    read: Callable[[int], np.ndarray]

    def matches(self, name: str) -> list[int]:
        """The columns of this name, by the strictest comparison that finds any."""
        for key in (str, column_key, lambda text: as_identifier(column_key(text))):
            found = [index for index, known in enumerate(self.names) if key(known) == key(name)]
            if found and key(name):
                return found
        return []

    def column(self, name: str) -> np.ndarray:
        matches = self.matches(name)
        if not matches:
            raise StudyError(
                f"{self.origin} has no column {name!r}. {suggestion(name, self.names)}"
            )
        if len(matches) > 1:
            raise StudyError(
                f"{self.origin} has {len(matches)} columns named {name!r}. Rename one."
            )
        return self.read(matches[0])


def column_key(name: str) -> str:
    """A name without its letter case, and with an underscore for each gap."""
    return "_".join(unicodedata.normalize("NFKC", name).casefold().split())


def as_identifier(name: str) -> str:
    """A column's name as a formula can spell it: `Time (s)` is `Time_s`, and `2θ` is `_2θ`."""
    spelt = "_".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name)))
    return f"_{spelt}" if spelt[:1].isdigit() else spelt


def read_table(source: Any, known_column: str) -> Table:
    """Read a file, a data frame or a mapping of columns. The header holds `known_column`."""
    if isinstance(source, Path):
        return _from_file(source, known_column)
    if not isinstance(source, Mapping) and not hasattr(source, "columns"):
        raise StudyError(
            "data must be a table: a file, a data frame or a mapping of named columns."
        )
    keys = list(source.keys())
    names = [str(key).strip() for key in keys]
    return Table("data", names, lambda at: read_vector(source[keys[at]], f"column {names[at]!r}"))


def _from_file(path: Path, known_column: str) -> Table:
    sheets = readings(path)
    for sheet in sheets:
        header = _find_header(sheet, known_column)
        if header is not None:
            break
    else:
        raise _no_header(sheets[0], known_column)
    rows = [row for row in sheet.rows if not row.is_comment]
    for row in rows:
        if row.line < header.line and len(row.cells) == sheet.width and _is_all_numbers(row):
            raise sheet.fault(row, "numbers stand above the header. Move them, or start with #.")
    body = [row for row in rows if row.line > header.line]
    return Table(str(path), header.cells, lambda column: sheet.numbers(body, [column])[:, 0])


def _is_all_numbers(row: Row) -> bool:
    return all(map(is_number, row.cells))


def _find_header(sheet: Sheet, known_column: str) -> Row | None:
    """The last full row that names the column, before the numbers that follow the first one."""
    header = None
    for row in sheet.rows:
        cells = row.cells
        if len(cells) == sheet.width + 1 and cells[0].endswith(":"):  # as in "Columns: x y"
            cells = cells[1:]
        if len(cells) == sheet.width and column_key(known_column) in map(column_key, cells):
            if header is None or header.is_comment or not row.is_comment:
                header = row._replace(cells=cells)
        elif header is not None and not row.is_comment and any(map(is_number, cells)):
            break
    return header


def _no_header(sheet: Sheet, known_column: str) -> StudyError:
    if not sheet.width:
        return StudyError(
            f"{sheet.path} holds no rows of numbers. Check that it is the right file."
        )
    naming = [row for row in sheet.rows if column_key(known_column) in map(column_key, row.cells)]
    if naming:
        return sheet.fault(
            naming[-1],
            f"the header has {len(naming[-1].cells)} names, but the rows have {sheet.width} "
            "values. Give each column one name, with the delimiter of the rows.",
        )
    words = [row for row in sheet.rows if not any(map(is_number, row.cells))]
    headers = [row for row in words if len(row.cells) == sheet.width]
    if not headers:
        return StudyError(
            f"{sheet.path} has no header that names {known_column!r}. "
            f"Put a row of {sheet.width} column names above the numbers."
        )
    hint = suggestion(known_column, headers[-1].cells)
    return sheet.fault(headers[-1], f"there is no column {known_column!r}. {hint}")

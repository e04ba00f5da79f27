"""The one table reader: from delimited text or a spreadsheet to rows of cells, and to numbers."""

import collections
import csv
import io
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import StudyError
from .text import read_bytes, read_text, split_member

_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[ed][+-]?\d+)?", re.I | re.A)
_MISSING = re.compile(r"|[+-]?(?:nan|inf|infinity)|n/?a|null|none|-+|\?|\.|#\S+[!?]|#n/a", re.I)
_COMMENT = re.compile(r"\s*(?:#+(?!n/a|[a-z/0]+[!?])|%+|!|//)", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACES = " "
_SAMPLE = 50


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


class Sheet(NamedTuple):
    """One reading of a file. `width` is the number of cells in most rows of numbers."""

    path: Path
    rows: list[Row]
    width: int
    delimiter: str = ""

    def fault(self, row: Row, cause: str) -> StudyError:
        return StudyError(f"{self.path}, line {row.line}: {cause}")

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> np.ndarray:
        """The numbers in some columns of some rows. Every one must be there, and finite."""
        if not rows:
            raise StudyError(
                f"{self.path} holds no rows of numbers. Check that it is the right file."
            )
        values = np.empty((len(rows), len(columns)))
        for index, row in enumerate(rows):
            if len(row.cells) != self.width:
                raise self.fault(
                    row,
                    f"{len(row.cells)} values where other rows have {self.width}. "
                    "Mend the row, or start it with # to leave it out.",
                )
            values[index] = [self._number(row, column) for column in columns]
        self._check_marks(rows, columns)
        return values

    def _number(self, row: Row, column: int) -> float:
        cell = row.cells[column]
        if is_number(cell):
            value = float(cell.replace(",", ".").replace("D", "e").replace("d", "e"))
            if math.isfinite(value):
                return value
        cause = f"{cell[:40]!r} is not a finite number" if cell else "the value is missing"
        raise self.fault(
            row,
            f"in column {column + 1}, {cause}. Mend it, or start the row with # to leave it out.",
        )

    def _check_marks(self, rows: Sequence[Row], columns: Sequence[int]) -> None:
        cells = [(row, row.cells[column]) for row in rows for column in columns]
        commas, points = ([(row, cell) for row, cell in cells if mark in cell] for mark in ",.")
        if commas and points:
            row, cell = commas[0]
            raise self.fault(
                row, f"{cell!r} has a comma, but other numbers have a point. Use one decimal mark."
            )
        marked, name, rival = (commas, "comma", ".") if commas else (points, "point", ",")
        if not marked or not all(_THOUSANDS.fullmatch(cell) for _, cell in marked):
            return
        has_rival = any(rival in cell and is_number(cell) for row in rows for cell in row.cells)
        if has_rival or (commas and self.delimiter != ";"):
            row, cell = marked[0]
            raise self.fault(
                row,
                f"the {name} in {cell!r} may mark decimals or thousands. "
                "Write decimals with a point, and thousands without a mark.",
            )


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    """Whether a cell is a word rather than a number, a mistyped one or a mark for a missing one."""
    return not _MISSING.fullmatch(cell) and not re.match(r"[+-]?[.,]?\d", cell)


def readings(path: Path) -> list[Sheet]:
    """The file as rows of cells: two readings if its commas may be delimiters or decimal marks."""
    file, member = split_member(path)
    if file.suffix.lower() in (".xlsx", ".xlsm"):
        return [_sheet(file, _spreadsheet_rows(file, member))]
    lines = []
    for number, line in enumerate(read_text(file).replace("\u2212", "-").split("\n"), start=1):
        comment = _COMMENT.match(line)
        text = line[comment.end() :] if comment else re.sub(r"(?<=\d)\s+#\s.*", "", line)
        if text.strip():
            lines.append((number, text, comment is not None))
    sample = [text for _, text, is_comment in lines if not is_comment and re.search(r"\d", text)]
    try:
        return [
            _sheet(file, (Row(n, _split(text, mark), note) for n, text, note in lines), mark)
            for mark in _delimiters(sample[-_SAMPLE:])
        ]
    except csv.Error as error:
        raise StudyError(f"{file} is not a table: {error}. Save it as CSV.") from None


def _sheet(path: Path, rows: Iterable[Row], delimiter: str = "") -> Sheet:
    kept = [row for row in rows if any(row.cells)]
    used = max((_used_width(row) for row in kept if not row.is_comment), default=0)
    numeric = [row for row in kept if not row.is_comment and any(map(is_number, row.cells))]
    counts = collections.Counter(min(len(row.cells), used) for row in reversed(numeric))
    width = counts.most_common(1)[0][0] if counts else 0
    trimmed = [row._replace(cells=row.cells[: max(width, _used_width(row))]) for row in kept]
    return Sheet(path, trimmed, width, delimiter)


def _used_width(row: Row) -> int:
    return next(end for end in range(len(row.cells), 0, -1) if row.cells[end - 1])


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == _SPACES:
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _delimiters(sample: list[str]) -> list[str]:
    present = [
        delimiter
        for delimiter in "\t;|,"
        if 2 * sum(len(_split(line, delimiter)) > 1 for line in sample) >= max(len(sample), 1)
    ]
    clean = [delimiter for delimiter in [*present, _SPACES] if _separates(delimiter, sample)]
    chosen = (clean or present or [_SPACES])[0]
    if chosen != ",":
        return [chosen]
    words = [word for line in sample for word in line.split() if "," in word]
    may_be_decimal = 2 * sum(map(is_number, words)) > len(words)
    return [",", _SPACES] if may_be_decimal else [","]


def _separates(delimiter: str, sample: list[str]) -> bool:
    """Whether most lines are left with no cell that is really several numbers."""

    def is_several(cell: str) -> bool:
        parts = re.split(r"[\s,;|]+", cell)
        return len(parts) > 1 and not is_number(cell) and all(is_number(p) for p in parts if p)

    return 2 * sum(any(map(is_several, _split(line, delimiter))) for line in sample) < len(sample)


def _spreadsheet_rows(path: Path, name: str | None) -> list[Row]:
    import openpyxl

    content = io.BytesIO(read_bytes(path))
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(content, data_only=True)
        sheets = {sheet.title: list(sheet.values) for sheet in book.worksheets}
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise StudyError(f"{path} is not a readable .xlsx file ({error}). Save it again.") from None
    filled = [title for title, rows in sheets.items() if rows]
    if name is None and len(filled) <= 1:
        name = (filled or list(sheets))[0]
    if name not in sheets:
        example = f"{path.name}:{next(iter(sheets))}"
        raise StudyError(f'{path} has the sheets {", ".join(sheets)}. Pick one as "{example}".')
    table = [["" if cell is None else str(cell).strip() for cell in row] for row in sheets[name]]
    margin = next((c for c, column in enumerate(zip(*table, strict=True)) if any(column)), 0)
    rows = []
    for line, (first, *others) in enumerate((cells[margin:] for cells in table), start=1):
        comment = _COMMENT.match(first)
        first = first[comment.end() :].strip() if comment else first
        rows.append(Row(line, [first, *others], comment is not None))
    return rows

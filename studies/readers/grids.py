"""A grid of numbers in a table file, without its titles and its row and column labels."""

import itertools

import numpy as np

from .cells import Row, Sheet, is_number, is_text

_CORNERS = ("", "row", "index", "id", "name")


def read_grid(sheet: Sheet) -> np.ndarray:
    rows = [row for row in sheet.rows if not row.is_comment]
    titles = list(itertools.takewhile(_is_words, rows))
    body = rows[len(titles) :]
    header = titles[-1] if titles else None
    if len(body) > 1 and _is_numbered_header(body[0], body[1:]):
        header, body = body[0], body[1:]
    if len(body) > 1 and _may_be_numbered_header(body[0], body[1:]):
        raise sheet.fault(
            body[0],
            "this row may be column numbers or data. Start it with # if it is a header; "
            "write its numbers with a decimal point if it is data.",
        )
    first_column = 1 if _has_row_labels(sheet, header, body) else 0
    return sheet.numbers(body, range(first_column, sheet.width))


def _is_words(row: Row) -> bool:
    words = sum(map(is_text, row.cells))
    return words > sum(1 for cell in row.cells if cell) - words


def _counts_up(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(cells == [str(start + step) for step in range(len(cells))] for start in starts)


def _first_cells(rows: list[Row]) -> list[str]:
    return [row.cells[0] for row in rows]


def _is_numbered_header(row: Row, body: list[Row]) -> bool:
    """A corner, then numbers, above row labels: how pandas writes a matrix."""
    labels = _first_cells(body)
    if row.cells[0].lower() not in _CORNERS:
        return False
    return all(map(is_text, labels)) or (_counts_up(row.cells[1:]) and _counts_up(labels))


def _may_be_numbered_header(row: Row, body: list[Row]) -> bool:
    """0, 1, ... above numbers that are written otherwise. A mere 0, 1 needs more such evidence."""
    if len(row.cells) < 2 or not _counts_up(row.cells, (0,)):
        return False
    if len(row.cells) == 2:
        columns = zip(*(below.cells for below in body), strict=False)
        return any(not any(map(_is_whole, column)) for column in columns)
    return not all(map(_is_whole, body[0].cells))


def _is_whole(cell: str) -> bool:
    return cell.lstrip("+-").isdigit()


def _has_row_labels(sheet: Sheet, header: Row | None, body: list[Row]) -> bool:
    labels = _first_cells(body)
    if sheet.width < 2 or not body:
        return False
    if 2 * sum(map(is_text, labels)) > len(labels) and not any(map(is_number, labels)):
        return True
    if header is None:
        return False
    if len(header.cells) == sheet.width:
        corner = header.cells[0].lower()
        return not corner or (corner in _CORNERS and _counts_up(labels))
    if len(header.cells) == sheet.width - 1 > 1 and len(body) > 1 and _counts_up(labels):
        raise sheet.fault(
            header,
            "the first column has no name, and may be row numbers or data. "
            "Name it `row` if it is row numbers, and anything else if it is data.",
        )
    return False

"""Delimited text: its records, its delimiter, and the quick way through a large file."""

import csv
import functools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import StudyError
from .cells import is_number, is_text
from .content import as_utf8
from .numbers import Reading, on_lines
from .options import Source
from .sheet import Row, Sheet, Stretch, comment_end, common_width

SPACES = " "
DELIMITERS = ("\t", ";", "|", ",", SPACES)

_SAMPLE = 50  # lines that decide the delimiter
_HEAD, _TAIL, _STRETCH = 2**16, 2**12, 2**23  # bytes
_OPEN_QUOTE = re.compile(r'(?:^|[\t;|, ])"(?:[^"]|"")*$')
_LONGEST_CELL = 200  # lines


class _Record(NamedTuple):
    line: int
    text: str
    comment: int | None  # where its text starts

    @property
    def body(self) -> str:
        return self.text[self.comment :]


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = " ".join(line.split())
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line.replace("\n", " ")], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def text_sheets(
    source: Source, content: bytes, is_wanted: Callable[[str], bool], is_whole: bool
) -> list[Sheet]:
    """Two readings if commas may be delimiters or decimal marks, else one.

    `is_wanted` knows the name of a column, which shows where the table starts. Unless `is_whole`,
    only the head and the tail of a large file are split.
    """
    options = source.options
    options.refuse_keys("text", "sheet", "variable")
    content, encoding = as_utf8(content, source.origin, options.encoding)
    start = 0
    for _ in range(min(options.skip or 0, len(content))):
        start = content.find(b"\n", start) + 1 or len(content)
    end = _without_footer(content, start, options.skip_footer or 0)
    pieces = list(_pieces(content, start, end, (options.skip or 0) + 1, is_whole))
    try:
        spans: list[int] = []
        outer = [pieces[0], *pieces[1:][-1:]]
        records = [r for piece in outer for r in _records(content, piece, options.comment, spans)]
        sample, above = _sample(records, is_wanted, options.delimiter or "")
        marks = [options.delimiter] if options.delimiter else _delimiters(sample, options.decimal)
        sheets = []
        for mark in marks:
            reading = Reading(source.origin, how=[encoding] if encoding == "Windows-1252" else [])
            if spans:
                reading.how.append(f"a quoted cell runs on after {on_lines(spans)}")
            width = common_width(_rows(sample, mark), _rows(above, mark))
            middle = [_stretch(content, piece, mark, options.comment) for piece in pieces[1:-1]]
            sheets.append(Sheet(source, reading, _rows(records, mark), width, mark, middle))
    except csv.Error as error:
        raise StudyError(f"{source.origin} is not a table: {error}. Save it as CSV.") from None
    return sheets


def _without_footer(content: bytes, start: int, lines: int) -> int:
    end = len(content)
    while lines and end > start:
        begin = max(content.rfind(b"\n", start, end - 1) + 1, start)
        lines, end = lines - bool(content[begin:end].strip(b" \t\n,;")), begin
    return end


class _Piece(NamedTuple):
    start: int
    end: int
    first_line: int
    lines: int


def _pieces(content: bytes, start: int, end: int, line: int, is_whole: bool) -> Iterator[_Piece]:
    """A head, any number of stretches, and a tail, each of whole records."""
    is_head, size = True, end - start if is_whole or end - start < 4 * _HEAD else _HEAD
    early = content[start : start + 2 * _TAIL].split(b"\n")[-21:-1]
    if size == _HEAD and len(early) == 20 and not re.search(rb"[^-+.,;|\deE\s]", b"".join(early)):
        size = 2 * _TAIL  # any preamble is over by then
    while True:
        cut = content.find(b"\n", min(start + size, end), end) + 1 or end
        if content.find(b'"', start, cut) >= 0 and content.count(b'"', start, cut) % 2:
            closing = content.find(b'"', cut, min(cut + _TAIL, end))
            cut = cut if closing < 0 else content.find(b"\n", closing, end) + 1 or end
        lines = int(np.count_nonzero(np.frombuffer(content, np.uint8, cut - start, start) == 10))
        if is_head and lines < 4 and cut < end:  # very long rows
            cut = content.find(b"\n", min(start + 4 * (cut - start), end), end) + 1 or end
            lines = content.count(b"\n", start, cut)
        yield _Piece(start, cut, line, lines)
        if cut == end:
            return
        is_head, start, line, left = False, cut, line + lines, end - cut
        size = left if left < 2 * _TAIL else min(_STRETCH, left - _TAIL)


def _records(content: bytes, piece: _Piece, mark: str | None, spans: list[int]) -> list[_Record]:
    """Lines, joined where a quoted cell holds a line break."""
    text = content[piece.start : piece.end].decode().replace("\u2212", "-")
    lines, records, at = text.removesuffix("\n").split("\n"), [], 0
    while at < len(lines):
        line, comment, length = lines[at], comment_end(lines[at], mark), 1
        if comment is None and line.count('"') % 2 and _OPEN_QUOTE.search(line):
            later = enumerate(lines[at + 1 : at + _LONGEST_CELL], start=2)
            length = next((count for count, text in later if text.count('"') % 2), 1)
            line = "\n".join(lines[at : at + length])
            if length > 1:
                spans.append(piece.first_line + at)
        if comment is None and (mark or "#") in line and mark != "" and '"' not in line:
            line = re.sub(rf"(?<=\d)\s+{re.escape(mark) if mark else '#[ ]'}.*", "", line)
        records.append(_Record(piece.first_line + at, line, comment))
        at += length
    return records


def _rows(records: Sequence[_Record], mark: str) -> list[Row]:
    return [Row(r.line, split(r.body, mark), r.comment is not None, r.text) for r in records]


def _sample(
    records: list[_Record], is_wanted: Callable[[str], bool], delimiter: str
) -> tuple[list[_Record], list[_Record]]:
    """Lines of the table's body, and the line above them.

    The body is what follows the first line that names the wanted column above a table, or else the
    last block of numbers in the file. A preamble then cannot decide the delimiter.
    """
    blocks: list[tuple[list[_Record], list[_Record]]] = [([], [])]
    named: list[tuple[list[_Record], list[_Record]]] = []
    numeric = None
    gaps = re.compile(rf'[\s,;|"{re.escape(delimiter)}]+')
    for record in records:
        tokens = gaps.split(record.body.strip(), maxsplit=200)[:200]
        numbers = sum(map(is_number, tokens))
        words = sum(map(is_text, tokens)) if numbers < len(tokens) else 0
        if words > numbers and any(
            is_wanted(c)
            for m in delimiter or DELIMITERS
            for c in split(record.body.replace('"', ""), m)
        ):
            blocks.append(([], [record]))
            named.append(blocks[-1])
        elif record.comment is None and words and not numbers:
            if not blocks[-1][0] and named and blocks[-1] is named[-1]:
                continue
            blocks.append(([], [record]))
        elif record.comment is None and numbers:
            blocks[-1][0].append(record)
            numeric = blocks[-1] if numbers > words else numeric
    longest = max(blocks, key=lambda block: len(block[0]))
    tables = [block for block in named if block is numeric or len(block[0]) > 1]
    tables = [block for block in tables if not _is_prose(*block, is_wanted, delimiter)] or tables
    body, above = tables[0] if tables else numeric or longest
    return body[-_SAMPLE:], [record for record in above if record.comment is None]


def _is_prose(
    body: list[_Record], above: list[_Record], is_wanted: Callable[[str], bool], delimiter: str
) -> bool:
    """Whether a line that holds the wanted name stands over more words, and not over a table."""
    lines = [record.body for record in body[:_SAMPLE]]
    tokens = [token for line in lines for token in re.split(r"[\s,;|]+", line)]
    if sum(map(is_number, tokens)) > sum(map(is_text, tokens)):
        return False
    for mark in delimiter or DELIMITERS:
        names = split(above[0].body, mark)
        rows = [row for line in lines if 0 <= len(row := split(line, mark)) - len(names) <= 1]
        is_header = any(map(is_wanted, names)) and not any(map(is_number, names))
        if is_header and 2 * len(rows) > len(lines):
            # Prose may have as many words by chance, but then no number under the name.
            at = list(map(is_wanted, names)).index(True) - len(names)
            if mark != SPACES or any(is_number(row[at]) for row in rows):
                return False
    return True


def _delimiters(records: list[_Record], decimal: str | None) -> list[str]:
    sample = [record.body for record in records]
    present = [
        delimiter
        for delimiter in DELIMITERS[:-1]
        if 2 * sum(delimiter in line and len(split(line, delimiter)) > 1 for line in sample)
        >= max(len(sample), 1)
    ]
    # One that stands only within a column of text sets no number apart.
    numeric = [k for k in present if any(is_number(c) for line in sample for c in split(line, k))]
    present = numeric or present
    clean = (delimiter for delimiter in [*present, SPACES] if _separates(delimiter, sample))
    chosen = next(clean, (present or [SPACES])[0])
    if chosen != "," or decimal == ".":
        return [chosen]
    words = [word for line in sample for word in line.split() if "," in word]
    if 2 * sum(map(is_number, words)) <= len(words):
        return [","]
    return [SPACES] if decimal == "," else [",", SPACES]


def _separates(delimiter: str, sample: list[str]) -> bool:
    """Whether most lines are left with no cell that is really several numbers."""

    def is_several(cell: str) -> bool:
        parts = [] if is_number(cell) else re.split(r"[\s,;|]+", cell)
        return len(parts) > 1 and all(is_number(p) for p in parts if p)

    return 2 * sum(any(map(is_several, split(line, delimiter))) for line in sample) < len(sample)


def _stretch(content: bytes, piece: _Piece, delimiter: str, comment: str | None) -> Stretch:
    parse = functools.partial(_parsed, content, piece, delimiter, comment)
    return Stretch(
        piece.first_line,
        piece.lines,
        functools.partial(_quick_numbers, parse),
        functools.partial(_quick_cells, parse),
        lambda: _rows(_records(content, piece, comment, []), delimiter),
    )


def _quick_numbers(
    parse: Callable[..., Any], width: int, columns: Sequence[int], decimal: str
) -> np.ndarray | None:
    if (table := parse(width, columns, "float64", decimal)) is None:
        return None
    values = np.column_stack(
        [_as_array(column.combine_chunks(), float) for column in table.columns]
    )
    return None if np.isinf(values).any() else values


def _quick_cells(
    parse: Callable[..., Any], width: int, column: int
) -> tuple[list[str], np.ndarray] | None:
    if (table := parse(width, [column], "string", ".")) is None:
        return None
    coded = table.column(0).combine_chunks().dictionary_encode()
    cells = [cell.strip().replace("\u2212", "-") for cell in coded.dictionary.to_pylist()]
    # Arrow takes a quote after a space as text, and a blank may be part of an empty row.
    is_odd = any(not cell or cell.startswith('"') for cell in cells)
    return None if is_odd else (cells, _as_array(coded.indices, np.int32))


def _as_array(column: Any, dtype: Any) -> np.ndarray:
    """With NaN for a missing number. Arrow's own `to_numpy` imports pandas, which takes longer."""
    values = np.frombuffer(column.buffers()[1], dtype, len(column) + column.offset)[column.offset :]
    return column.to_numpy(zero_copy_only=False) if column.null_count else values


def _parsed(
    content: bytes,
    piece: _Piece,
    delimiter: str,
    comment: str | None,
    width: int,
    columns: Sequence[int],
    kind: str,
    decimal: str,
) -> Any:
    """An Arrow table, or None. Its parser rounds exactly, and checks the length of every row."""
    import pyarrow
    import pyarrow.csv

    text: Any = memoryview(content)[piece.start : piece.end]
    for mark in (b"#", b"%", b"!", b"//") if comment is None else filter(None, [comment.encode()]):
        if content.find(mark[:1], piece.start, piece.end) >= 0 and re.search(
            rb"(?m)^[ \t]*" + re.escape(mark), text
        ):
            return None
    if delimiter == SPACES:
        text = _single_spaced(bytes(text))
    names = [str(column) for column in range(width)]
    wanted = [names[column] for column in columns]
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(text),
            pyarrow.csv.ReadOptions(block_size=2**20, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(wanted, kind),
                include_columns=wanted,
                decimal_point=decimal,
                null_values=["", "NA", "N/A", "#N/A", "NaN", "nan"],
            ),
        )
    except (pyarrow.ArrowException, ValueError):
        return None
    return table if table.num_rows == piece.lines else None


def _single_spaced(text: bytes) -> bytes:
    codes = np.frombuffer(text.replace(b"\t", b" "), np.uint8)
    is_repeated = (codes == 32) & np.r_[True, codes[:-1] <= 32]
    return codes[~is_repeated].tobytes().replace(b" \n", b"\n")

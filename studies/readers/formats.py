"""Tell what a file is, by its content before its name, and open it."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import StudyError
from . import named_arrays
from .cells import is_missing
from .content import as_utf8, check_unpacked, read_bytes
from .delimited import text_sheets
from .matrix_market import read_matrix_market
from .named_arrays import Member, Members, members_of
from .numbers import Numbers, Reading, is_sparse, mark_missing
from .options import SHEET_KEYS, TEXT_KEYS, Source
from .records import json_members, las_members
from .sheet import Sheet
from .texts import Texts, array_cells
from .workbooks import excel_grids, other_grids, workbook_sheet

_LOADERS: dict[bytes, Callable[[bytes], Members]] = {
    rb"\x93NUMPY": named_arrays.numpy_members,
    rb"(?s:|.{512}|.{1024}|.{2048})\x89HDF|MATLAB 7\.3": named_arrays.hdf5_members,
    rb"MATLAB 5\.0|(?s:.{124})(?:\x00\x01IM|\x01\x00MI)": named_arrays.matlab_members,
    rb"CDF[\x01\x02]": named_arrays.netcdf_members,
    rb"PAR1": named_arrays.parquet_members,
    (
        rb"(?:[#%].*\n)*?[#%] name: \w+\s+[#%] type: (?:global )?[a-z_\d "
        rb"]*(?:matrix|scalar|string|range|bool|struct|cell)"
    ): named_arrays.octave_members,
}
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"')
_LAS = re.compile(rb"(?:\xef\xbb\xbf)?(?:\s*#.*\n)*\s*~V", re.I)
_NEVER_TEXT = (".npy", ".npz", ".xlsx", ".xlsm", ".ods", ".parquet", ".h5")


def open_source(
    source: Source, is_wanted: Callable[[str], bool], *, is_whole: bool = False
) -> list[Sheet] | Members:
    """Each way to read a file as cells, or else its named arrays."""
    if not source.is_file:
        source.options.refuse_keys("no file", "sheet", *TEXT_KEYS, *SHEET_KEYS)
        given = source.content
        if isinstance(given, Mapping) or hasattr(given, "columns"):
            return {str(key).strip(): _column(given, key) for key in list(given.keys())}
        return members_of({"array": given if hasattr(given, "shape") else _array(source)})
    content = read_bytes(source.content)
    suffix = Path(source.content.name.lower().removesuffix(".gz")).suffix
    load = next((load for magic, load in _LOADERS.items() if re.match(magic, content[:4096])), None)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return [workbook_sheet(source, content, other_grids)]
    if content.startswith(b"PK\x03\x04"):
        names = _archive_names(source, content)
        if "xl/workbook.xml" in names:
            return [workbook_sheet(source, content, excel_grids)]
        if {"content.xml", "xl/workbook.bin"} & set(names):
            return [workbook_sheet(source, content, other_grids)]
        if not all(name.endswith(".npy") for name in names):
            raise StudyError(f"{source.origin} is a zip archive. Unpack it, and name a file in it.")
        load = named_arrays.numpy_members
    is_json = _JSON.match(content) or (suffix == ".json" and content.lstrip().startswith(b"["))
    if load is None and (is_json or (_LAS.match(content[:4096]) and not _reads_as_text(source))):
        source.options.refuse_keys("JSON" if is_json else "LAS", "sheet", "delimiter", *SHEET_KEYS)
        text = as_utf8(content, source.origin, source.options.encoding)[0].decode()
        with _loading(source):
            return (json_members if is_json else las_members)(text, source.origin)
    is_market = suffix in (".mtx", ".mm") or b"%%matrixmarket" in content[:20].lower()
    if (
        load is None
        and suffix == ".mat"
        and b"\0" in content[:20]
        and not content.startswith(b"Octave")
    ):
        load = named_arrays.matlab_members  # version 4 has no mark
    if load is None and not is_market:
        if suffix in _NEVER_TEXT:
            raise StudyError(
                f"{source.origin} is not a readable {suffix} file, whatever its name. Export "
                "it again."
            )
        return text_sheets(source, content, is_wanted, is_whole)
    source.options.refuse_keys("a file of arrays", "sheet", *TEXT_KEYS, *SHEET_KEYS)
    if load is None:
        return members_of({"array": read_matrix_market(source.origin, content)})
    with _loading(source):
        return load(content)


def _reads_as_text(source: Source) -> bool:
    """Whether the user says where the table of a well log lies, as earlier releases needed."""
    return any(map(source.options.is_given, ("columns", "column", "delimiter", *SHEET_KEYS)))


def _column(table: Any, key: Any) -> Member:
    return Member(np.shape(table[key]), lambda: table[key])


def _array(source: Source) -> np.ndarray:
    try:
        return np.asarray(source.content)
    except ValueError:
        raise StudyError(
            f"{source.origin} must hold numbers only, in rows of one length."
        ) from None


def _archive_names(source: Source, content: bytes) -> list[str]:
    with _loading(source), zipfile.ZipFile(io.BytesIO(content)) as archive:
        packed = [entry for entry in archive.infolist() if entry.compress_type]
        check_unpacked(source.origin, sum(entry.file_size for entry in packed))
        return archive.namelist()


@contextlib.contextmanager
def _loading(source: Source) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except StudyError:
        raise
    except Exception as error:  # these libraries have no error type of their own
        raise StudyError(
            f"{source.origin} cannot be read as plain numbers ({str(error)[:120]}). Save it again."
        ) from None


def _compressed(sparse: Any) -> Any:
    return sparse.reshape(sparse.shape[0], -1).tocsc()


def member_texts(source: Source, reading: Reading, name: str, member: Member) -> Texts:
    origin = f"{source.origin}: {name}"
    with _loading(source):
        distinct, rows = array_cells(member.load(), origin)

    def place(row: int, _: int) -> str:
        return f"{origin}: the value at position {row + 1}, counted from 1,"

    return Texts(name, distinct, rows, source, reading, place)


def member_numbers(source: Source, reading: Reading, name: str, member: Member) -> Numbers:
    """An array as float64 or complex numbers; compressed sparse columns if it is sparse."""
    origin = source.origin if name == "array" else f"{source.origin}: {name}"
    with _loading(source):
        array: Any = member.load()
    try:
        if np.ma.is_masked(array):
            array = array.astype(float).filled(np.nan)
        if hasattr(array, "fillna") and np.asarray(array).dtype.hasobject:
            array = array.astype(object).where(array.notna(), np.nan)
        array = array if is_sparse(array) else np.atleast_1d(np.asarray(array))
        if array.dtype.kind not in "fiubcO":
            raise TypeError
        if array.dtype.hasobject:  # as from JSON, where a word may stand for a missing number
            marks = source.options.missing_values
            is_hole = [isinstance(k, str) and (k in marks or is_missing(k)) for k in array.flat]
            array = np.where(np.reshape(is_hole, array.shape), np.nan, array)
        array = array.astype(complex if array.dtype.kind == "c" else float)
        if is_sparse(array):
            array = _compressed(array)
            array.check_format(full_check=True)
            array.sum_duplicates()
    except (TypeError, ValueError):
        raise StudyError(f"{origin} must hold numbers only, in rows of one length.") from None
    if 0 in array.shape:
        raise StudyError(f"{origin} is empty. Give it at least one value.")
    if array.ndim > 2:
        array = np.atleast_1d(array.squeeze())
    array = array if is_sparse(array) else np.ascontiguousarray(array)
    entries: Any = array.data if is_sparse(array) else array
    mark_missing(entries, source, reading)
    if np.isinf(entries).any():
        raise StudyError(f"{origin} has an infinite value. Mend it, or set missing = [inf, -inf].")

    def place(row: int, column: int) -> str:
        position = f"{row + 1}, {column + 1}" if array.ndim > 1 else row + 1
        return f"{origin}: the value at position {position}, counted from 1,"

    return Numbers(array, source, reading, place)

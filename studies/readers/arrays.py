"""Matrices and vectors, from files or from Python."""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import StudyError
from .cells import readings
from .grids import read_grid
from .text import read_bytes, read_text, split_member


def read_matrix(source: Any, name: str) -> Any:
    """A float64 array, or compressed sparse columns if the source is sparse."""
    origin = _origin(source, name)
    matrix = _finite(_candidates(source, name, is_vector=False)[0], origin)
    if matrix.ndim != 2:
        raise StudyError(f"{origin} has shape {matrix.shape}. A matrix needs rows and columns.")
    return matrix


def read_vector(source: Any, name: str, length: int | None = None) -> np.ndarray:
    """A row or a column of numbers. `length` only settles which reading of a file is meant."""
    origin = _origin(source, name)
    arrays = [_finite(array, origin) for array in _candidates(source, name, is_vector=True)]
    vectors = [array for array in arrays if _is_vector(array)]
    if not vectors:
        raise StudyError(
            f"{origin} has shape {' x '.join(map(str, arrays[0].shape))}, but {name} must be one "
            "row or one column. Keep only the values."
        )
    fitting = [vector for vector in vectors if max(vector.shape, default=1) == length] or vectors
    if len(fitting) > 1:
        raise StudyError(
            f"The comma in {origin} may separate two values or mark decimals. "
            "Write one value a line, with a decimal point."
        )
    return (fitting[0].toarray() if _is_sparse(fitting[0]) else fitting[0]).ravel()


def _origin(source: Any, name: str) -> str:
    return str(source) if isinstance(source, Path) else name


def _is_sparse(array: Any) -> bool:
    return hasattr(array, "tocsc")


def _is_vector(array: Any) -> bool:
    return sum(size > 1 for size in array.shape) <= 1


def _candidates(source: Any, name: str, *, is_vector: bool) -> list[Any]:
    if not isinstance(source, Path):
        return [source]
    path, member = split_member(source)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix in (".npy", ".npz", ".mat"):
        return [_pick(path, _binary_members(path, suffix), member, name, is_vector)]
    if suffix in (".mtx", ".mm") or b"%%matrixmarket" in read_bytes(path)[:20].lower():
        return [_matrix_market(path)]
    grids, faults = [], []
    for sheet in readings(source):
        try:
            grids.append(read_grid(sheet))
        except StudyError as fault:
            faults.append(fault)
    # The reading that is left must have the wanted shape, or it only hides the other's fault.
    if not grids or (faults and _is_vector(grids[0]) != is_vector):
        raise faults[0]
    return grids


def _binary_members(path: Path, suffix: str) -> dict[str, Any]:
    import scipy.io
    import scipy.sparse

    content = read_bytes(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            if suffix == ".mat":
                members = scipy.io.loadmat(io.BytesIO(content), spmatrix=False)
                return {key: value for key, value in members.items() if not key.startswith("__")}
            loaded = np.load(io.BytesIO(content), allow_pickle=False)
            if isinstance(loaded, np.ndarray):
                return {path.stem: loaded}
            if {"format", "shape", "data"} <= set(loaded):
                return {path.stem: scipy.sparse.load_npz(io.BytesIO(content))}
            return dict(loaded)
    except NotImplementedError:
        raise StudyError(f"{path} is a MATLAB 7.3 file. Save it with the option -v7.") from None
    except Exception:  # these loaders have no error type of their own
        raise StudyError(
            f"{path} is damaged, or is not a {suffix} file of plain numbers. Save it again."
        ) from None


def _pick(
    path: Path, members: dict[str, Any], wanted: str | None, name: str, is_vector: bool
) -> Any:
    if wanted is None:
        fitting = [
            key
            for key, array in members.items()
            if len(members) == 1 or (_is_vector(array) == is_vector and np.prod(array.shape) > 1)
        ]
        wanted = fitting[0] if len(fitting) == 1 else name
    if wanted not in members:
        raise StudyError(
            f"{path} holds the arrays: {', '.join(members) or 'none'}. "
            f'Say which is the {name}, as "{path.name}:NAME".'
        )
    return members[wanted]


def _matrix_market(path: Path) -> Any:
    import scipy.io

    text = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", read_text(path).strip()) + "\n"
    # SciPy reads a number up to its first stray character, and says nothing.
    number = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
    stray = re.search(rf"^(?!%|[ \t]*(?:{number}(?:[ \t]+|$))*$).*", text, re.M | re.A)
    if stray:
        line = text.count("\n", 0, stray.start()) + 1
        raise StudyError(f"{path}, line {line}: {stray[0][:40]!r} is not finite numbers. Mend it.")
    try:
        return scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False)
    except (ValueError, OverflowError, MemoryError) as error:
        raise StudyError(f"{path} is not valid Matrix Market: {error} Export it again.") from None


def _finite(source: Any, origin: str) -> Any:
    try:
        if np.ma.is_masked(source):
            source = source.astype(float).filled(np.nan)
        array: Any = source if _is_sparse(source) else np.asarray(source)
        if array.dtype.kind not in "fiubO":
            raise TypeError
        array = array.astype(float)
        if _is_sparse(array):
            array = array.tocsc()
            array.check_format(full_check=True)
            array.sum_duplicates()
    except (TypeError, ValueError):
        raise StudyError(f"{origin} must hold real numbers only, in rows of one length.") from None
    if 0 in array.shape:
        raise StudyError(f"{origin} is empty. Give it at least one value.")
    faults = np.argwhere(~np.isfinite(array.data if _is_sparse(array) else np.atleast_1d(array)))
    if len(faults):
        at = np.take(array.tocoo().coords, faults[0, 0], axis=1) if _is_sparse(array) else faults[0]
        raise StudyError(
            f"{origin} has a missing or non-finite value at position "
            f"{', '.join(str(index + 1) for index in at)}, counted from 1. Mend or remove it."
        )
    return array if _is_sparse(array) else np.ascontiguousarray(array)

"""The problem's data in the store, each array named by the hash of its content."""

import hashlib
import io

import numpy as np

from .errors import Damaged
from .location import Location


def _as_file(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(array), allow_pickle=False)
    return buffer.getvalue()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _key(digest: str) -> str:
    return f"provenance/inputs/{digest}.npy"


def input_digest(array: np.ndarray) -> str:
    return _digest(_as_file(array))


def has_input(location: Location, array: np.ndarray) -> bool:
    return location.read(_key(input_digest(array))) == _as_file(array)


def write_input(location: Location, array: np.ndarray) -> None:
    if not has_input(location, array):
        location.write(_key(input_digest(array)), _as_file(array))


def read_input(location: Location, digest: str) -> np.ndarray:
    content = location.read(_key(digest)) if digest.isalnum() else None
    if content is None or _digest(content) != digest:
        fault = "missing" if content is None else "corrupt or cut short"
        raise Damaged(
            f"{_key(digest)} in {location.url}, part of the problem's data, is {fault}. "
            "Restore it with `lehr run` and the original study file.",
            _key(digest),
            fault,
        )
    array: np.ndarray = np.load(io.BytesIO(content), allow_pickle=False)
    return array

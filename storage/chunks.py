"""Chunks as bytes: zarr's own encoding, without its millisecond of overhead a chunk."""

from typing import Any

import google_crc32c
import numpy as np

from .errors import Damaged

_LEVEL = 1  # random digits do not compress, and padding compresses at any level


def codecs(itemsize: int) -> list[dict[str, Any]]:
    """What `encode` does after laying out the bytes, as zarr metadata."""
    blosc = {"cname": "lz4", "clevel": _LEVEL, "shuffle": "noshuffle", "typesize": itemsize}
    return [{"name": "blosc", "configuration": blosc | {"blocksize": 0}}, {"name": "crc32c"}]


def encode(chunk: np.ndarray) -> bytes:
    from numcodecs import blosc

    packed = blosc.compress(chunk, b"lz4", _LEVEL, blosc.NOSHUFFLE)
    return bytes(packed) + google_crc32c.value(packed).to_bytes(4, "little")


def is_sound(content: bytes) -> bool:
    checksum = google_crc32c.value(content[:-4]).to_bytes(4, "little")
    return len(content) > 4 and checksum == content[-4:]


def decode(content: bytes, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    from numcodecs import blosc

    if not is_sound(content):
        raise Damaged("corrupt or cut short")
    values = np.frombuffer(blosc.decompress(content[:-4]), dtype)
    if values.size != np.prod(shape):
        raise Damaged("of the wrong size")
    return values.reshape(shape).copy()

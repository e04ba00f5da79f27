"""A block's receipt: which chunks it must have, which launch made each run, and why runs failed.

zarr reads a missing chunk as NaN. Only the receipt can tell a lost chunk from one never needed.
"""

import json
import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

from .errors import Damaged
from .layout import Index


class Failure(NamedTuple):
    type: str
    message: str
    traceback: str = ""
    worker: str = ""


@dataclass
class Receipt:
    """Runs are numbered by their place in the block, which an extension does not change."""

    launches: list[int]
    chunks: dict[str, set[str]] = field(default_factory=dict)
    failures: dict[int, Failure] = field(default_factory=dict)

    def to_bytes(self) -> bytes:
        places: dict[Failure, list[int]] = {}
        for place, failure in sorted(self.failures.items()):
            places.setdefault(failure, []).append(place)
        body = {
            "launches": self.launches,
            "chunks": {name: sorted(labels) for name, labels in self.chunks.items()},
            "failures": [failure._asdict() | {"runs": runs} for failure, runs in places.items()],
        }
        return json.dumps(body | {"crc32": _checksum(body)}).encode()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Receipt":
        try:
            body = json.loads(content)
            is_sound = body.pop("crc32") == _checksum(body)
        except (ValueError, KeyError, TypeError, AttributeError):
            is_sound = False
        if not is_sound:
            raise Damaged("corrupt or cut short")
        failures: dict[int, Failure] = {}
        for entry in body["failures"]:
            runs = entry.pop("runs")
            failures |= dict.fromkeys(runs, Failure(**entry))
        return cls(body["launches"], {k: set(v) for k, v in body["chunks"].items()}, failures)


def _checksum(body: object) -> int:
    return zlib.crc32(json.dumps(body).encode())


def receipt_key(block: Index) -> str:
    """Trailing factors at position 0 are left out, so that adding a factor renames no receipt."""
    *factors, replicate = block
    while factors and factors[-1] == 0:
        factors.pop()
    return f"provenance/blocks/{'.'.join(map(str, [*factors, replicate]))}.json"

"""A block's receipt: which chunks it must have, which launch made each run, and why runs failed.

zarr reads a missing chunk as NaN. Only the receipt can tell a lost chunk from one never needed.
"""

import json
import zlib
from dataclasses import dataclass, field
from typing import NamedTuple

from .errors import Damaged
from .layout import Index, lasting_name


class Failure(NamedTuple):
    type: str
    message: str
    traceback: str = ""
    worker: str = ""
    output: str = ""  # the end of what the run printed


@dataclass
class Receipt:
    """Runs are numbered by their place in the block, which an extension does not change."""

    launches: list[int]
    chunks: dict[str, set[str]] = field(default_factory=dict)
    failures: dict[int, Failure] = field(default_factory=dict)
    # Done runs that a later launch failed to compute again, each with that launch's number.
    setbacks: dict[int, tuple[int, Failure]] = field(default_factory=dict)

    def to_bytes(self) -> bytes:
        places: dict[Failure, list[int]] = {}
        for place, failure in sorted(self.failures.items()):
            places.setdefault(failure, []).append(place)
        body: dict[str, object] = {
            "launches": self.launches,
            "chunks": {name: sorted(labels) for name, labels in self.chunks.items()},
            "failures": [
                _without_output(failure) | {"runs": runs} for failure, runs in places.items()
            ],
        }
        if any(failure.output for failure in places):
            body["outputs"] = [failure.output for failure in places]
        if self.setbacks:
            body["setbacks"] = [[place, *setback] for place, setback in self.setbacks.items()]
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
        outputs = body.get("outputs") or [""] * len(body["failures"])
        for entry, output in zip(body["failures"], outputs, strict=True):
            runs = entry.pop("runs")
            failures |= dict.fromkeys(runs, Failure(**entry, output=output))
        setbacks = {at: (launch, Failure(*why)) for at, launch, why in body.get("setbacks", [])}
        chunks = {name: set(labels) for name, labels in body["chunks"].items()}
        return cls(body["launches"], chunks, failures, setbacks)


def _without_output(failure: Failure) -> dict[str, object]:
    """Outputs stand apart, where a reader that does not know of them will not look."""
    return {name: text for name, text in failure._asdict().items() if name != "output"}


def _checksum(body: object) -> int:
    return zlib.crc32(json.dumps(body).encode())


def receipt_key(block: Index) -> str:
    return f"provenance/blocks/{lasting_name(block)}.json"

"""Resume inside a run, with no help from its solver.

A run is a pure function of what the model returns. So a journal keeps what each slow call
returned, under a hash of its point, and a later attempt gets those answers at once. Any part of a
journal is valid without the others.
"""

import hashlib
import json
import math
import struct
import time
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from ..model import CompiledModel, Model

SLOW_CALL = 1e-4  # seconds; a faster call costs too little more than its record
MOST_BYTES = 256 * 10**6
_PART_BYTES = 2**18  # a smaller part is written again, longer, so that files stay few
_ENTRY = struct.Struct("<16sc?I")  # the point's hash, the type, whether it was rejected, the bytes
_ENTRY_OVERHEAD = 150  # bytes, when it is read back
_CALLS_TO_JUDGE = 20
_LONGEST_CHECK = 5.0  # seconds; no slower call is repeated to see that the model is the same

Result = TypeVar("Result")


class _IsFast(BaseException):
    """Ends a run that had better begin again in compiled code."""


class Journal:
    """`identity` stands for all that decides the model, and `discard` deletes the stored `parts`.

    Another thread may call `wake` and `save`.
    """

    def __init__(
        self,
        identity: str,
        parts: Sequence[bytes],
        discard: Callable[[], None],
        say: Callable[[str], None],
    ) -> None:
        self.calls, self.replayed, self.best_cost, self.earlier_seconds = 0, 0, math.inf, 0.0
        self.seconds: Callable[[], float] = lambda: 0.0
        self._identity, self._discard, self._say = identity, discard, say
        self._known: dict[bytes, tuple[np.ndarray, bool]] = {}
        self._check: tuple[bool, np.ndarray] | None = None  # a recent call: is it of the cost?
        self._entries: list[bytes] = []
        self.was_saved = False
        self._saved, self._bytes, self._part = 0, 0, ""
        self._model: Model | None = None
        self._window_calls, self._window_seconds, self._window_start = 0, 0.0, 0.0
        self._asleep: tuple[float, float] | None = None  # since when, and the calls a second
        self._warmed: set[bool] = set()
        for part in parts:
            self._read(part)
        if parts and not self._known:
            discard()
        self._bytes = sum(value.nbytes + _ENTRY_OVERHEAD for value, _ in self._known.values())

    def kept(self, model: Model, solve: Callable[[], Result]) -> Result:
        """Solve, with this journal between the solver and its model."""
        if model.is_known_fast:
            return solve()
        before = model.computed_cost, model.residual, model.is_called_from_python
        self._model, self._cost, self._residual = model, model.computed_cost, model.residual
        try:
            self._verify()
            model.computed_cost, model.is_called_from_python = self._noted_cost, True
            model.residual = model.residual and self._noted_residual
            self._window_start = time.perf_counter()
            result = solve()
            if 2 * self.replayed < len(self._known):
                self._say(
                    "A resumed run left the path in its journal. Is its algorithm repeatable?"
                )
            return result
        except _IsFast:
            model.is_known_fast = True
        finally:
            self._model = None
            model.computed_cost, model.residual, model.is_called_from_python = before
        return solve()

    def _noted_cost(self, weights: np.ndarray) -> float:
        return float(self._call(True, weights))

    def _noted_residual(self, weights: np.ndarray) -> Any:
        return self._call(False, weights)

    def _call(self, is_cost: bool, weights: np.ndarray) -> Any:
        model, function = self._model, self._cost if is_cost else self._residual
        assert function is not None
        if self._asleep or model is None:
            return function(weights)
        rejected = model.rejected or [0]
        if self._known and (entry := self._known.get(_hashed(is_cost, weights))):
            value: Any = entry[0][0] if is_cost else entry[0].copy()
            rejected[0] += entry[1]
            self.replayed += 1
        else:
            before, started = rejected[0], time.perf_counter()
            value = function(weights)
            seconds = time.perf_counter() - started
            if seconds >= SLOW_CALL:
                self._note(is_cost, weights, np.asarray(value), rejected[0] > before, seconds)
            self._judge_speed(model, is_cost, seconds)
        self.calls += 1
        if -math.inf < (cost := value if is_cost else model.loss.total(value)) < self.best_cost:
            self.best_cost = float(cost)
        return value

    def _judge_speed(self, model: Model, is_cost: bool, seconds: float) -> None:
        """Step out of the way of a fast model. A first call may have had to compile or import."""
        if is_cost not in self._warmed:
            self._warmed.add(is_cost)
            self._window_start = time.perf_counter()
            return
        self._window_calls += 1
        self._window_seconds += seconds
        is_fast = self._window_calls >= max(_CALLS_TO_JUDGE, self._window_seconds / SLOW_CALL)
        if not is_fast or self.replayed < len(self._known):
            return
        if not isinstance(model, CompiledModel):
            now, model.computed_cost = time.perf_counter(), self._cost
            self._asleep = now, self._window_calls / (now - self._window_start)
        elif self.best_cost < math.inf and self._window_seconds < 1:
            raise _IsFast

    def wake(self) -> None:
        """Look again at a model that was fast, and estimate the calls that it has had since."""
        if (model := self._model) is not None and self._asleep:
            (since, rate), self._window_start = self._asleep, time.perf_counter()
            self.calls += int((self._window_start - since) * rate)
            self._window_calls, self._window_seconds, self._asleep = 0, 0.0, None
            model.computed_cost = self._noted_cost

    def _note(
        self,
        is_cost: bool,
        weights: np.ndarray,
        value: np.ndarray,
        is_rejected: bool,
        seconds: float,
    ) -> None:
        self._bytes += value.nbytes + _ENTRY_OVERHEAD
        if self._bytes > MOST_BYTES:
            self._say(
                f"A run's journal is full at {MOST_BYTES // 10**6} MB. After a kill, the calls "
                "beyond it are repeated."
            )
            return
        head = _ENTRY.pack(
            _hashed(is_cost, weights), value.dtype.char.encode(), is_rejected, value.nbytes
        )
        self._entries.append(head + value.tobytes())
        if seconds < _LONGEST_CHECK:
            self._check = is_cost, weights.copy()

    def save(self, write: Callable[[str, bytes], None]) -> None:
        """Hand `write` the name and the content of the newest part, if it has grown."""
        check, count = self._check, len(self._entries)
        if count == self._saved:
            return
        header = {
            "identity": self._identity,
            "seconds": self.earlier_seconds + self.seconds(),
            "check": check and [check[0], check[1].dtype.char, check[1].tolist()],
        }
        body = b"".join([json.dumps(header).encode(), b"\n", *self._entries[:count]])
        self._part = self._part or f"{time.time_ns()}-{uuid.uuid4().hex[:8]}"
        write(self._part, body + _checksum(body))
        self._saved, self.was_saved = count, True
        if len(body) > _PART_BYTES:
            del self._entries[:count]
            self._saved, self._part = 0, ""

    def _read(self, part: bytes) -> None:
        if len(part) <= 4 or _checksum(part[:-4]) != part[-4:]:
            return
        line, _, body = part[:-4].partition(b"\n")
        header = json.loads(line)
        if header["identity"] != self._identity:
            self._say(
                "The model or lehr has changed since a run was interrupted, so it starts afresh."
            )
            return
        self._known.update(_entries(body))
        self.earlier_seconds = max(self.earlier_seconds, header["seconds"])
        if check := header["check"]:
            self._check = check[0], np.array(check[2], check[1])

    def _verify(self) -> None:
        """A file that the model reads may have changed, or the model may be random."""
        if self._check is None or (entry := self._known.get(_hashed(*self._check))) is None:
            return
        is_cost, weights = self._check
        function = self._cost if is_cost else self._residual
        assert function is not None
        if not np.array_equal(np.ravel(function(weights.copy())), entry[0], equal_nan=True):
            self._say(
                "The model no longer returns what an interrupted run's journal holds, so that run "
                "starts afresh. Has it changed, or is it random?"
            )
            self._known, self._check, self._bytes, self.earlier_seconds = {}, None, 0, 0.0
            self._discard()


def _hashed(is_cost: bool, weights: np.ndarray) -> bytes:
    return hashlib.blake2b(weights.tobytes(), digest_size=16, salt=bytes([is_cost])).digest()


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")


def _entries(body: bytes) -> Iterator[tuple[bytes, tuple[np.ndarray, bool]]]:
    at = 0
    while at < len(body):
        key, kind, is_rejected, size = _ENTRY.unpack_from(body, at)
        at += _ENTRY.size + size
        yield key, (np.frombuffer(body[at - size : at], kind.decode()), is_rejected)

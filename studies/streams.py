"""Random numbers that depend on the study's seed and the replicate, and on nothing else.

Draw number k of a stream is a hash of k and the stream's key (SplitMix64's finaliser; Steele, Lea
and Flood 2014), so it can be made in any order and a batch of draws vectorises.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from .jit import inlined
from .jit.vectors import float_bits, float_from_bits

Key = tuple[int, int]

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
_BITS_OF_2_TO_THE_52 = int(np.float64(2.0**52).view(np.int64))
_LOG_2 = math.log(2)


class Stream(NamedTuple):
    """The randomness of one replicate. Each purpose gets draws independent of the others.

    Attributes
    ----------
    seed : int
        The study's seed.
    replicate : int
        The replicate's number.

    Examples
    --------
    >>> Stream(1, 0).generator("guess").random() == Stream(1, 0).generator("guess").random()
    True
    """

    seed: int
    replicate: int

    def key(self, purpose: str) -> Key:
        digest = hashlib.sha256(f"{self.seed} {self.replicate} {purpose}".encode()).digest()
        return (
            int.from_bytes(digest[:8], "little", signed=True),
            int.from_bytes(digest[8:16], "little", signed=True),
        )

    def generator(self, purpose: str) -> np.random.Generator:
        return np.random.default_rng([part % 2**64 for part in self.key(purpose)])


@inlined
def _bits(key: Key, counter: int) -> np.uint64:
    mixed = np.uint64(counter) * _GOLDEN + np.uint64(key[0])
    mixed = (mixed ^ (mixed >> np.uint64(30))) * _FIRST_MULTIPLIER
    mixed ^= np.uint64(key[1])  # without this, all streams would be shifts of one sequence
    mixed = (mixed ^ (mixed >> np.uint64(27))) * _SECOND_MULTIPLIER
    return mixed ^ (mixed >> np.uint64(31))


@inlined
def _as_float(whole: np.uint64) -> float:
    """A whole number below 2**52. A cast from 64 bits would not vectorise without AVX-512."""
    return float(float_from_bits(np.int64(whole) | _BITS_OF_2_TO_THE_52) - 2.0**52)


@inlined
def uniform(key: Key, counter: int) -> float:
    """A draw from the open interval (0, 1)."""
    return (_as_float(_bits(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def _log(number: float) -> float:
    """The logarithm of a fraction, to 1e-12. The C library's does not vectorise."""
    bits = float_bits(number)
    halvings = np.uint64(_BITS_OF_ROOT_HALF - bits + 2**52 - 1) >> np.uint64(52)
    mantissa = float_from_bits(bits + (np.int64(halvings) << 52))
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    tail = 1 / 7 + square * (1 / 9 + square * (1 / 11 + square * (1 / 13)))
    series = 1 + square * (1 / 3 + square * (1 / 5 + square * tail))
    return 2 * ratio * series - _as_float(halvings) * _LOG_2


@inlined
def move_draws(key: Key, move: int, choices: int) -> tuple[int, float, float]:
    """What every annealing move draws, whatever its fate.

    Returns the parameter to move, an offset in (-0.5, 0.5), and a standard exponential: the rise in
    cost, in units of temperature, that the move is allowed.
    """
    parameter, offset = move_choice(key, move, choices)
    return parameter, offset, exponential(move_chance(key, move))


@inlined
def move_choice(key: Key, move: int, choices: int) -> tuple[int, float]:
    bits = _bits(key, 2 * move)
    parameter = np.int64(((bits >> np.uint64(32)) * np.uint64(np.uint32(choices))) >> np.uint64(32))
    offset = (_as_float(bits & np.uint64(0xFFFFFFFF)) + 0.5) * 2.0**-32 - 0.5
    return int(parameter), float(offset)


@inlined
def move_chance(key: Key, move: int) -> float:
    return uniform(key, 2 * move + 1)


@inlined
def exponential(chance: float) -> float:
    return -_log(chance)

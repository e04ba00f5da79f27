"""Random numbers that depend on the study's seed and the replicate, and on nothing else.

Compiled code uses a counter-based generator: draw number k of a stream is a hash of k and the
stream's key. So draws can be made in any order, and a loop of them vectorises. The hash is that of
SplitMix64 (Steele et al. (2014)), with a second word of key mixed in.
"""

import hashlib
import math
from typing import NamedTuple

import numpy as np

from .jit import inlined
from .jit.vectors import float_bits, float_from_bits

Key = tuple[int, int]  # two signed 64-bit integers that select a stream

# The constants of SplitMix64, as are the shifts 30, 27 and 31 in `random_bits`.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 / the golden ratio
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)

# A float64 has 52 bits of fraction, with the exponent above them. The 52s below all come from that.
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
        """The key for compiled draws: 128 bits of a hash of the seed, replicate and purpose."""
        digest = hashlib.sha256(f"{self.seed} {self.replicate} {purpose}".encode()).digest()
        return (
            int.from_bytes(digest[:8], "little", signed=True),
            int.from_bytes(digest[8:16], "little", signed=True),
        )

    def generator(self, purpose: str) -> np.random.Generator:
        """A new NumPy generator, seeded with the purpose's key."""
        return np.random.default_rng([part % 2**64 for part in self.key(purpose)])


@inlined
def random_bits(key: Key, counter: int) -> np.uint64:
    """The 64 random bits of draw number `counter`."""
    mixed = np.uint64(counter) * _GOLDEN + np.uint64(key[0])
    mixed = (mixed ^ (mixed >> np.uint64(30))) * _FIRST_MULTIPLIER
    mixed ^= np.uint64(key[1])  # without this, all streams would be shifts of one sequence
    mixed = (mixed ^ (mixed >> np.uint64(27))) * _SECOND_MULTIPLIER
    return mixed ^ (mixed >> np.uint64(31))


@inlined
def _as_float(whole: np.uint64) -> float:
    """A whole number n below 2^52, as a float. A plain cast would not vectorise without AVX-512.

    Writing n into the fraction bits of the float 2^52 gives exactly 2^52 + n.
    """
    return float(float_from_bits(np.int64(whole) | _BITS_OF_2_TO_THE_52) - 2.0**52)


@inlined
def uniform(key: Key, counter: int) -> float:
    """A draw from the open interval (0, 1): (n + 1/2) / 2^52, with n the top 52 of the 64 bits."""
    return (_as_float(random_bits(key, counter) >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def _log(number: float) -> float:
    """ln(number) for a number in (0, 1), to within 1e-12. The C library's log does not vectorise.

    Write number = m / 2^h with m in [sqrt(1/2), sqrt(2)). One unit of the exponent is 2^52 in a
    float's bits, so h is the distance in bits up to sqrt(1/2), divided by 2^52 and rounded up. Then

        ln(number) = ln m - h ln 2,
        ln m = 2 (s + s^3 / 3 + s^5 / 5 + ...),   s = (m - 1) / (m + 1).

    As |s| < 0.172, stopping at s^13 leaves an error below 5e-13.
    """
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
    """The three random numbers of annealing move k = `move`, made from draws 2 k and 2 k + 1.

    Every move has all three, used or not, so runs with different settings stay in step. They are:

        parameter   which one to move, uniform among `choices`
        offset      the step in units of its width, uniform in (-0.5, 0.5)
        allowance   the largest rise in cost to accept, over the temperature: exponential, mean 1
    """
    parameter, offset = move_choice(key, move, choices)
    return parameter, offset, exponential(move_chance(key, move))


@inlined
def move_choice(key: Key, move: int, choices: int) -> tuple[int, float]:
    """A move's parameter and offset, from the high and the low 32 bits of one draw.

    The parameter is floor(high x choices / 2^32), which needs no division. Its probabilities differ
    from 1 / choices by less than 2^-32. The offset is (low + 1/2) / 2^32 - 1/2, symmetric about 0.
    """
    bits = random_bits(key, 2 * move)
    parameter = np.int64(((bits >> np.uint64(32)) * np.uint64(np.uint32(choices))) >> np.uint64(32))
    offset = (_as_float(bits & np.uint64(0xFFFFFFFF)) + 0.5) * 2.0**-32 - 0.5
    return int(parameter), float(offset)


@inlined
def move_chance(key: Key, move: int) -> float:
    """The uniform draw from which a move's allowance is made."""
    return uniform(key, 2 * move + 1)


@inlined
def exponential(chance: float) -> float:
    """A standard exponential draw, -ln u, from a uniform draw u."""
    return -_log(chance)

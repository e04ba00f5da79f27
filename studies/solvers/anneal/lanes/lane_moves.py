"""The inner loop for linear problems: single-parameter moves judged through the Gram matrix.

With G = K'K and g = K'(Kw - data), changing weight i by d changes the cost by
d (2 g[i] + d G[i, i]) and g by d G[i]. Runs of one replicate pick the same parameter at every move,
so they sit side by side in the lanes of a vector: a pack. A lone run uses its vectors along g
instead. Both do the same arithmetic in the same order, so a run's bits do not depend on its batch.

Moves are taken BURST at a time. Each sees the earlier ones of its burst through G, and g is
then updated in one pass, because storing g is what limits the speed.
"""

from typing import Any, NamedTuple

import numpy as np

from ....jit import helper, inlined
from ....jit.vectors import at_most, below, fma, keep, lane_count, load, splat, store, zeros
from ....model.gram_form import GramForm
from ....streams import Key, exponential, move_chance, move_choice

BURST = 5  # the tuples of changes and of Gram rows below are written out to this length
SEGMENT = 50 * BURST  # the most moves drawn at once
_BAND = 4  # packs that advance together: enough to hide latency, few enough to stay in cache

# The rows of a pack. The burst's accepted changes, the weights and then g follow these.
STEP_SIZE, TEMPERATURE, DRIFT, ENERGY_SUM, ENERGY_SQUARES, ACCEPTED, UPHILL, _CHANGES = range(8)
WEIGHTS = _CHANGES + BURST


class Draws(NamedTuple):
    parameters: np.ndarray
    chances: np.ndarray  # in float64
    offsets: np.ndarray
    allowances: np.ndarray
    counts: np.ndarray  # 1 for a move, 0 for the padding that fills the last burst


@helper
def draw_segment(draws: Draws, key: Key, first_move: int, moves: int, parameters: int) -> None:
    """`move_draws`, as three short loops, whose passes the processor can overlap."""
    for move in range(SEGMENT):
        draws.parameters[move], draws.offsets[move] = move_choice(
            key, first_move + move, parameters
        )
    for move in range(SEGMENT):
        draws.chances[move] = move_chance(key, first_move + move)
    for move in range(SEGMENT):
        draws.allowances[move] = exponential(draws.chances[move])
    draws.counts[:] = 1
    for move in range(moves, SEGMENT):
        draws.counts[move] = 0
        draws.allowances[move] = np.nan  # nothing is accepted against NaN


class _Burst(NamedTuple):
    """What one move hands to the next. It stays in registers, because each waits for the last."""

    changes: tuple[Any, ...]  # those accepted; the newest is last
    drift: Any
    energy_sum: Any
    energy_squares: Any
    accepted: Any
    uphill: Any


@inlined
def _decide_burst(
    state: np.ndarray, base: int, width: int, zero: Any, form: GramForm, draws: Draws, first: int
) -> tuple[Any, ...]:
    """Accept or reject a burst of moves for the rows at `base`, each `width` lanes wide.

    Returns the accepted changes.
    """
    burst = _Burst(
        (zero, zero, zero, zero, zero),
        load(state, base + DRIFT * width, zero),
        load(state, base + ENERGY_SUM * width, zero),
        load(state, base + ENERGY_SQUARES * width, zero),
        load(state, base + ACCEPTED * width, zero),
        load(state, base + UPHILL * width, zero),
    )
    # Written out, because LLVM does not unroll so long a loop where a vector takes two registers.
    step = np.int64(0)
    burst = _decide(state, base, width, zero, form, draws, first, step, burst)
    burst = _decide(state, base, width, zero, form, draws, first, step + 1, burst)
    burst = _decide(state, base, width, zero, form, draws, first, step + 2, burst)
    burst = _decide(state, base, width, zero, form, draws, first, step + 3, burst)
    burst = _decide(state, base, width, zero, form, draws, first, step + 4, burst)
    store(state, base + DRIFT * width, burst.drift)
    store(state, base + ENERGY_SUM * width, burst.energy_sum)
    store(state, base + ENERGY_SQUARES * width, burst.energy_squares)
    store(state, base + ACCEPTED * width, burst.accepted)
    store(state, base + UPHILL * width, burst.uphill)
    return burst.changes


@inlined
def _decide(
    state: np.ndarray,
    base: int,
    width: int,
    zero: Any,
    form: GramForm,
    draws: Draws,
    first: int,
    step: Any,
    burst: _Burst,
) -> _Burst:
    """Move number `step` of a burst."""
    parameters, stride = form.gram.shape
    one, two, number = splat(1, zero), splat(2, zero), form.gram.dtype.type(0)
    move = np.uint64(first + step)  # unsigned, so that numba does not test for wraparound
    parameter, changes = draws.parameters[move], burst.changes
    gradient = load(state, base + (WEIGHTS + parameters + parameter) * width, zero)
    for earlier in range(step):
        row = draws.parameters[np.uint64(first + earlier)] * stride
        coupling = splat(load(form.gram, row + parameter, number), zero)
        gradient = fma(changes[BURST - step + earlier], coupling, gradient)

    weight = load(state, base + (WEIGHTS + parameter) * width, zero)
    change = splat(draws.offsets[move], zero) * load(state, base + STEP_SIZE * width, zero)
    moved = weight + change
    curvature = splat(load(form.gram, parameter * stride + parameter, number), zero)
    rise = fma(two * change, gradient, change * change * curvature)
    too_low = below(moved, splat(load(form.lower, parameter, number), zero))
    too_high = below(splat(load(form.upper, parameter, number), zero), moved)
    # A set mask reads as NaN, so out of bounds no rise is allowed, and one test decides.
    temperature = load(state, base + TEMPERATURE * width, zero)
    allowed = fma(temperature, splat(draws.allowances[move], zero), too_low + too_high)
    accept = at_most(rise, allowed)

    change, rise = keep(accept, change), keep(accept, rise)
    store(state, base + (WEIGHTS + parameter) * width, weight + change)
    drift = burst.drift + rise
    counted = drift * splat(draws.counts[move], zero)
    return _Burst(
        (changes[1], changes[2], changes[3], changes[4], change),
        drift,
        burst.energy_sum + counted,
        fma(counted, counted, burst.energy_squares),
        burst.accepted + keep(accept, one),
        burst.uphill + keep(below(zero, rise), one),
    )


@inlined
def _gram_rows(form: GramForm, draws: Draws, first: int) -> tuple[int, ...]:
    """Where the burst's rows of G start. A tuple, spelt out, stays in registers."""
    stride, at = form.gram.shape[1], draws.parameters[first:]
    return at[0] * stride, at[1] * stride, at[2] * stride, at[3] * stride, at[4] * stride


@inlined
def _changes(state: np.ndarray, base: int, width: int, zero: Any) -> tuple[Any, ...]:
    first = base + _CHANGES * width
    return (
        load(state, first, zero),
        load(state, first + width, zero),
        load(state, first + 2 * width, zero),
        load(state, first + 3 * width, zero),
        load(state, first + 4 * width, zero),
    )


@helper
def advance_packs(packs: np.ndarray, count: int, form: GramForm, draws: Draws, moves: int) -> None:
    """Make `moves` moves in the first `count` packs."""
    zero, number = zeros(packs), packs.dtype.type(0)
    parameters, width = form.gram.shape[0], lane_count(packs)
    size = packs.shape[1] * width
    for band in range(0, count, _BAND):
        band_end = min(band + _BAND, count)
        for first in range(0, moves, BURST):
            for pack in range(band, band_end):
                changes = _decide_burst(packs, pack * size, width, zero, form, draws, first)
                for step in range(BURST):
                    store(packs, pack * size + (_CHANGES + step) * width, changes[step])
            rows = _gram_rows(form, draws, first)
            for pack in range(band, band_end):
                changes = _changes(packs, pack * size, width, zero)
                gradients = pack * size + (WEIGHTS + parameters) * width
                for parameter in range(parameters):
                    gradient = load(packs, gradients + parameter * width, zero)
                    for step in range(BURST):
                        coupling = splat(load(form.gram, rows[step] + parameter, number), zero)
                        gradient = fma(changes[step], coupling, gradient)
                    store(packs, gradients + parameter * width, gradient)


@helper
def advance_alone(state: np.ndarray, form: GramForm, draws: Draws, moves: int) -> None:
    """Make `moves` moves in one run, whose rows are single numbers."""
    zero, number = zeros(state), state.dtype.type(0)
    parameters, stride = form.gram.shape
    for first in range(0, moves, BURST):
        changes = _decide_burst(state, 0, 1, number, form, draws, first)
        rows = _gram_rows(form, draws, first)
        for parameter in range(0, stride, lane_count(state)):
            gradient = load(state, WEIGHTS + parameters + parameter, zero)
            for step in range(BURST):
                couplings = load(form.gram, rows[step] + parameter, zero)
                gradient = fma(splat(changes[step], zero), couplings, gradient)
            store(state, WEIGHTS + parameters + parameter, gradient)

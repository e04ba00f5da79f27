"""The robust preset on a small linear problem, where a move need not compute the cost afresh.

Every move lies along one of a few lines: an axis, or a learned direction v. With r = Kw - data, a
step d changes the cost by d (2 r.Kv + d |Kv|^2) and r by d Kv. Kv is kept until v changes.
The rules are those of `general/walk.py`.
"""

from typing import NamedTuple

import numpy as np

from ...jit import copy, helper, inlined, kernel
from ...jit.vectors import (
    any_below,
    at_most,
    fma,
    keep,
    lane_count,
    load,
    splat,
    store,
    total,
    zeros,
)
from ...model import LinearModel
from ...model.gram_form import GramForm, add_product, aligned_zeros, padded
from ...streams import Key, move_draws, uniform
from ..outcome import Stop, Trace
from . import schedule
from .general.adaptation import adapt_width, observe
from .general.directions import LEARNED_SHARE
from .general.walk import count_move
from .general.walker import Shape, Steps, Walker
from .move_log import Move, MoveLog, log_move
from .run_record import Run

_DRAWN_AT_ONCE = 256
_SWEEPS_A_SAMPLE = 2  # of the covariance; with moves this cheap, a sample costs as much as ten
_OF_THE_WALKER = "weights", "best_weights", "free", "steps", "shape", "move_key", "extra_key"
_ROUNDING = (16 * np.finfo(float).eps) ** 2  # of the data's size; no lower cost means anything


class Lines(NamedTuple):
    """Last dimensions are padded to whole vectors. Lines are numbered as the slots of `steps`."""

    form: GramForm
    point: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    residual: np.ndarray
    directions: np.ndarray  # line, parameter
    images: np.ndarray  # line, datum
    curvatures: np.ndarray
    slots: np.ndarray  # the lines of the next moves
    draws: np.ndarray  # their offsets, and their allowances
    weights: np.ndarray  # the rest is the walker's
    best_weights: np.ndarray
    free: np.ndarray
    steps: Steps
    shape: Shape
    move_key: Key
    extra_key: Key


def new_lines(model: LinearModel, walker: Walker) -> Lines:
    form, count = model.gram_form("float64"), 2 * model.size
    return Lines(
        form,
        point=padded(walker.weights, float),
        lower=padded(walker.lower, float),
        upper=padded(walker.upper, float),
        residual=aligned_zeros(form.data.shape, float),
        directions=padded(np.eye(count, model.size), float),
        images=aligned_zeros((count, form.data.size), float),
        curvatures=np.zeros(count),
        slots=np.zeros(_DRAWN_AT_ONCE, np.uint64),
        draws=np.zeros((2, _DRAWN_AT_ONCE)),
        **{name: getattr(walker, name) for name in _OF_THE_WALKER},
    )


@kernel
def walk_lines(runs: np.ndarray, lines: Lines, trace: Trace, log: MoveLog) -> None:
    run, size = runs[0], lines.weights.size
    _project(lines)
    _refresh(run, lines)
    schedule.begin(run)
    drawn, until_observed = _DRAWN_AT_ONCE, size
    while not run.stop:
        if drawn == _DRAWN_AT_ONCE:
            _draw(lines, run.tried)
            drawn = 0
        at = np.uint64(drawn)
        move = _move(run, lines, lines.slots[at], lines.draws[0, at], lines.draws[1, at])
        count_move(run, move, None)
        drawn, until_observed = drawn + 1, until_observed - 1
        if log.scalars.size:
            log_move(log, run, move, run.cost, lines.point)
        if not until_observed:
            until_observed = _SWEEPS_A_SAMPLE * size
            if observe(lines.shape, lines.point, lines.free):
                _project(lines)
        if (schedule.group_is_over(run) or run.cost <= run.target_cost) and schedule.end_group(run):
            is_exact = _refresh(run, lines)
            if trace.weights.size:
                copy(lines.point, trace.weights[0, run.levels], size)
            schedule.end_level(run, trace.scalars[0])
            if is_exact and not run.stop:
                run.stop = Stop.CONVERGED.value


@helper
def _draw(lines: Lines, first_move: int) -> None:
    size, slots, offsets, allowances = (
        lines.weights.size,
        lines.slots,
        lines.draws[0],
        lines.draws[1],
    )
    for at in range(_DRAWN_AT_ONCE):
        pick, offset, allowance = move_draws(lines.move_key, first_move + at, size)
        slots[at] = pick + size * (uniform(lines.extra_key, first_move + at) < LEARNED_SHARE)
        offsets[at], allowances[at] = offset, allowance


@inlined
def _move(run: Run, lines: Lines, slot: int, offset: float, allowance: float) -> Move:
    point, residual, zero = lines.point, lines.residual, zeros(lines.point)
    distance, width = lines.steps.widths[slot] * offset, lane_count(point)
    direction, image = np.int64(slot) * point.size, np.int64(slot) * residual.size
    step, slope, is_outside = splat(distance, zero), zero, False
    for at in range(0, point.size, width):
        moved = fma(step, load(lines.directions, direction + at, zero), load(point, at, zero))
        is_outside |= any_below(moved, load(lines.lower, at, zero))
        is_outside |= any_below(load(lines.upper, at, zero), moved)
    for at in range(0, residual.size, width):
        slope = fma(load(residual, at, zero), load(lines.images, image + at, zero), slope)
    rise = fma(2 * distance, total(slope), distance * distance * lines.curvatures[slot])
    allowed = np.nan if is_outside else run.temperature * allowance
    accept, accepted = at_most(rise, allowed), rise <= allowed

    step = splat(keep(accept, distance), zero)  # no branch: the processor could not predict it
    for at in range(0, point.size, width):
        store(
            point,
            at,
            fma(step, load(lines.directions, direction + at, zero), load(point, at, zero)),
        )
    for at in range(0, residual.size, width):
        store(
            residual, at, fma(step, load(lines.images, image + at, zero), load(residual, at, zero))
        )
    run.cost += keep(accept, rise)
    run.evaluations += 1
    adapt_width(lines.steps, slot, accepted)
    first = np.int64(slot) - lines.weights.size * (slot >= lines.weights.size)
    change = distance * load(lines.directions, direction + first, distance)
    return Move(int(first), change, np.nan if is_outside else rise, accepted)


@helper
def _project(lines: Lines) -> None:
    """Take up the learned directions, and find each line's effect on the data."""
    size = lines.weights.size
    for line in range(2 * size):
        if line >= size:
            copy(lines.shape.basis[line - size], lines.directions[line], size)
        image = lines.images[line]
        image[:] = 0
        add_product(lines.form.columns, lines.directions[line], image)
        lines.curvatures[line] = _sum_of_squares(image)


@helper
def _refresh(run: Run, lines: Lines) -> bool:
    """Clear the rounding that moves leave, and note a new best. True if nothing is left to fit."""
    form, residual = lines.form, lines.residual
    for datum in range(residual.size):
        residual[datum] = -form.data[datum]
    add_product(form.columns, lines.point, residual)
    copy(lines.point, lines.weights, lines.weights.size)
    unexplained = _sum_of_squares(residual)
    run.cost = unexplained + form.floor
    if run.cost < run.best_cost:
        run.best_cost = run.cost
        copy(lines.point, lines.best_weights, lines.weights.size)
    return bool(unexplained <= _ROUNDING * _sum_of_squares(form.data))


@inlined
def _sum_of_squares(values: np.ndarray) -> float:
    squares = zero = zeros(values)
    for at in range(0, values.size, lane_count(values)):
        squares = fma(load(values, at, zero), load(values, at, zero), squares)
    return float(total(squares))

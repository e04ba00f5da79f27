"""Anneal many cells of one replicate of a linear problem side by side.

`lane_moves` makes the moves. This module seats the runs in lanes, applies the schedule to each
between segments of moves, and hands a finished run's lane to the last live one.
"""

from typing import NamedTuple

import numpy as np

from ....jit import copy, helper, inlined, kernel, view
from ....jit.vectors import VECTOR_BYTES, lane_count
from ....model.gram_form import GramForm, aligned_zeros, cost_and_gradient
from ....streams import Key
from ...outcome import Trace
from .. import schedule
from ..move_log import Move, MoveLog, log_move
from ..run_record import Run
from . import lane_moves
from .lane_moves import SEGMENT, WEIGHTS, Draws


class Lanes(NamedTuple):
    packs: np.ndarray  # pack, row, lane
    seated: np.ndarray  # the run in each lane
    alone: np.ndarray  # one run's rows, contiguous
    residual: np.ndarray
    draws: Draws
    weights: np.ndarray  # run, parameter: the starts going in, the final states coming out
    best_weights: np.ndarray


def anneal_in_lanes(
    form: GramForm, runs: np.ndarray, starts: np.ndarray, key: Key, trace: Trace, log: MoveLog
) -> tuple[np.ndarray, np.ndarray]:
    """Run every record of `runs` to its end. Returns the final and the best weights."""
    dtype = form.gram.dtype
    width = VECTOR_BYTES // dtype.itemsize
    parameters, padded = form.gram.shape
    with np.errstate(over="ignore"):
        starts = np.clip(starts.astype(dtype), form.lower, form.upper)
    lanes = Lanes(
        packs=aligned_zeros((-(-len(runs) // width), WEIGHTS + 2 * parameters, width), dtype),
        seated=np.arange(len(runs)),
        alone=aligned_zeros(
            (WEIGHTS + parameters + padded,), dtype, aligned_at=WEIGHTS + parameters
        ),
        residual=aligned_zeros(form.data.shape, dtype),
        draws=Draws(np.empty(SEGMENT, np.int64), np.empty(SEGMENT), *np.empty((3, SEGMENT), dtype)),
        weights=starts,
        best_weights=starts.copy(),
    )
    anneal_lanes(form, runs, lanes, key, trace, log)
    return lanes.weights.astype(float), lanes.best_weights.astype(float)


@kernel
def anneal_lanes(
    form: GramForm, runs: np.ndarray, lanes: Lanes, key: Key, trace: Trace, log: MoveLog
) -> None:
    live = len(runs)
    for lane in range(live):
        rows = _rows(lanes, lane)
        copy(lanes.weights[lane], rows[WEIGHTS:], lanes.weights.shape[1])
        _refresh(form, runs[lane], lanes, lane)
        schedule.begin(runs[lane])
        rows[lane_moves.STEP_SIZE] = runs[lane].step_size
        rows[lane_moves.TEMPERATURE] = runs[lane].temperature

    made = runs[0].tried
    while live:
        moves = 1 if log.scalars.size else SEGMENT
        for lane in range(live):
            run = runs[lanes.seated[lane]]
            moves = min(moves, run.group_left, run.max_evaluations - run.evaluations)
        lane_moves.draw_segment(lanes.draws, key, made, moves, form.gram.shape[0])
        move = _foresee(form, runs[0], lanes)
        _advance(form, lanes, live, moves)
        made += moves
        for lane in range(live - 1, -1, -1):
            run = runs[lanes.seated[lane]]
            rows = _rows(lanes, lane)
            accepted = rows[lane_moves.ACCEPTED] > 0
            is_over = _account(run, rows, moves)
            if log.scalars.size:
                cost = run.cost + rows[lane_moves.DRIFT]
                log_move(log, run, Move(*move, accepted), cost, rows[WEIGHTS:])
            if is_over and schedule.end_group(run):
                _end_level(form, run, lanes, lane, trace)
            if run.stop:
                live -= 1
                _reseat(lanes, live, lane)


@view
def _rows(lanes: Lanes, lane: int) -> np.ndarray:
    width = lane_count(lanes.packs)
    return lanes.packs[lane // width, :, lane % width]


@inlined
def _advance(form: GramForm, lanes: Lanes, live: int, moves: int) -> None:
    width = lane_count(lanes.packs)
    if live > 1:
        lane_moves.advance_packs(lanes.packs, (live + width - 1) // width, form, lanes.draws, moves)
    else:
        rows = _rows(lanes, live - 1)
        copy(rows, lanes.alone, len(rows))
        lane_moves.advance_alone(lanes.alone, form, lanes.draws, moves)
        copy(lanes.alone, rows, len(rows))


@inlined
def _foresee(form: GramForm, run: Run, lanes: Lanes) -> tuple[int, float, float]:
    """For the log: the parameter, change and rise of the first lane's next move."""
    rows, parameter = _rows(lanes, 0), lanes.draws.parameters[0]
    change = lanes.draws.offsets[0] * run.step_size
    gradient = rows[WEIGHTS + form.gram.shape[0] + parameter]
    is_inside = form.lower[parameter] <= rows[WEIGHTS + parameter] + change <= form.upper[parameter]
    rise = (
        change * (2 * gradient + change * form.gram[parameter, parameter]) if is_inside else np.nan
    )
    return parameter, change, rise


@inlined
def _account(run: Run, rows: np.ndarray, moves: int) -> bool:
    """Move a segment's counts from the lane to the run's record. Returns True if a group ends."""
    run.tried += moves
    run.evaluations += moves
    run.level_tried += moves
    run.group_left -= moves
    run.group_accepted += int(rows[lane_moves.ACCEPTED])
    run.group_uphill += int(rows[lane_moves.UPHILL])
    rows[lane_moves.ACCEPTED] = rows[lane_moves.UPHILL] = 0
    # Only the run's own counts may decide anything: where segments end depends on its batch.
    if run.group_left > 0 and run.evaluations < run.max_evaluations:
        return False
    run.energy_sum += rows[lane_moves.ENERGY_SUM]
    run.energy_squares += rows[lane_moves.ENERGY_SQUARES]
    rows[lane_moves.ENERGY_SUM] = rows[lane_moves.ENERGY_SQUARES] = 0
    return True


@helper
def _refresh(form: GramForm, run: Run, lanes: Lanes, lane: int) -> None:
    """Recompute the cost and g from the residual, in the run's precision, and note a new best.

    Rounding builds up in g. Left there, float32 would measure the shortcut, not the annealer.
    """
    rows, weights = _rows(lanes, lane), lanes.weights[lanes.seated[lane]]
    parameters = len(weights)
    gradient = lanes.alone[WEIGHTS + parameters :]
    copy(rows[WEIGHTS:], weights, parameters)
    run.cost = cost_and_gradient(form, weights, lanes.residual, gradient)
    copy(gradient, rows[WEIGHTS + parameters :], parameters)
    rows[lane_moves.DRIFT] = 0
    if run.cost < run.best_cost:
        run.best_cost = run.cost
        copy(weights, lanes.best_weights[lanes.seated[lane]], parameters)


@inlined
def _end_level(form: GramForm, run: Run, lanes: Lanes, lane: int, trace: Trace) -> None:
    index = lanes.seated[lane]
    _refresh(form, run, lanes, lane)
    if trace.weights.size:
        copy(lanes.weights[index], trace.weights[index, run.levels], lanes.weights.shape[1])
    schedule.end_level(run, trace.scalars[index])
    _rows(lanes, lane)[lane_moves.TEMPERATURE] = run.temperature


@inlined
def _reseat(lanes: Lanes, source: int, target: int) -> None:
    rows = _rows(lanes, source)
    copy(rows, _rows(lanes, target), len(rows))
    rows[lane_moves.STEP_SIZE] = 0  # an empty lane stands still
    lanes.seated[target] = lanes.seated[source]

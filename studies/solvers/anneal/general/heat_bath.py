"""Rothman's heat bath (1986): draw a parameter's next value from the Boltzmann weights of many."""

import math

import numpy as np

from ....jit import helper, inlined
from ...outcome import Stop
from ..move_log import Move
from ..run_record import WITHIN_BOUNDS, Run
from . import trials
from .acceptance import energy
from .distances import feasible_distances
from .walker import Walker, extra_draw


@helper
def heat_bath_move(run: Run, walker: Walker, width: float) -> Move:
    """Cut a window of the line into equal parts, and offer one value from each.

    The present value stands for its own part, which keeps the Boltzmann distribution exact.
    """
    start, part, parts = _window(run, walker, width)
    own = min(int(-start / part), parts - 1)
    chosen, chosen_cost, lowest = 0.0, run.cost, _score(run, walker, run.cost)
    for candidate in range(parts):
        if candidate == own or run.evaluations >= run.max_evaluations:
            continue
        within = 0.5 if run.is_discrete else extra_draw(run, walker)
        distance = start + (candidate + within) * part
        if trials.place(walker, 1, distance, False) != trials.PLACED:
            run.evaluations += run.counts_moves
            continue
        cost = trials.trial_cost(run, walker, 1, True)
        run.evaluations += 1
        if math.isnan(cost):
            run.stop = Stop.MODEL_ERROR.value
            return Move(walker.parameters[0], distance, np.nan, False)
        trials.take_back(walker, 1, True)
        score = _score(run, walker, cost)
        if score < lowest:
            chosen, chosen_cost, lowest = distance, cost, score
    move = Move(walker.parameters[0], chosen, chosen_cost - run.cost, chosen != 0)
    if move.accepted:
        trials.place(walker, 1, chosen, False)
        trials.keep(run, walker, 1, chosen_cost, True)
    return move


@inlined
def _window(run: Run, walker: Walker, width: float) -> tuple[float, float, int]:
    """Where the window starts, the length of a part, and the number of parts."""
    low, high = feasible_distances(walker, 1)
    if run.is_discrete:
        return low - 0.5, 1.0, int(high - low) + 1
    if run.perturbation == WITHIN_BOUNDS:
        return low, (high - low) / run.candidates, run.candidates
    return -width * extra_draw(run, walker), width / run.candidates, run.candidates


@inlined
def _score(run: Run, walker: Walker, cost: float) -> float:
    """The lowest of these scores falls on each value with its Boltzmann probability (Gumbel)."""
    return energy(run, cost) + run.temperature * math.log(-math.log(extra_draw(run, walker)))

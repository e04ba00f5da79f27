"""Whether a move is accepted: Metropolis, its generalisation, and distortions of the cost."""

import math

import numpy as np

from ....jit import inlined, kernel
from ..run_record import EXP_DISTORTION, GENERALISED, LOG_DISTORTION, UNDISTORTED, Run


@inlined
def energy(run: Run, cost: float) -> float:
    """The cost as the annealer feels it (Banchs, equations 8 to 10), mirrored below zero."""
    if run.distortion == UNDISTORTED or cost == math.inf:
        return cost
    if run.distortion == LOG_DISTORTION:
        distorted = math.log1p(run.distortion_strength * abs(cost))
    elif run.distortion == EXP_DISTORTION:
        distorted = -math.expm1(-run.distortion_strength * abs(cost))
    else:
        distorted = abs(cost) ** (1 / run.distortion_strength)
    return math.copysign(distorted, cost)


@inlined
def felt_rise(run: Run, cost: float) -> float:
    """The rise that is weighed against the temperature.

    Bohachevsky, Johnson and Stein 1986 divide it by a power of the height above the lowest
    possible cost, so that the walk settles as it gets there.
    """
    present = energy(run, run.cost)
    rise = energy(run, cost) - present
    if run.acceptance != GENERALISED or rise <= 0:
        return rise
    floor = run.cost_floor
    if run.best_cost < floor:
        floor = run.best_cost - 0.01 * abs(run.best_cost)
    return rise / max(present - energy(run, floor), 0.0) ** run.acceptance_exponent


@inlined
def is_accepted(run: Run, rise: float, allowance: float) -> bool:
    """Metropolis, with `allowance` a standard exponential draw."""
    return rise <= run.temperature * allowance and rise < math.inf


@kernel
def felt_rises(runs: np.ndarray, costs: np.ndarray, rises: np.ndarray) -> None:
    """Turn the plain `rises` from these `costs` into felt ones, in place."""
    for move in range(rises.size):
        runs[0].cost = costs[move]
        rises[move] = felt_rise(runs[0], costs[move] + rises[move])

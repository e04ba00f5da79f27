"""How far a move goes along its line (Banchs, section 1a), and what happens at a bound."""

import math

import numpy as np

from ....jit import inlined
from ..run_record import CAUCHY, CLIP, GAUSSIAN, REJECT, WITHIN_BOUNDS, Run
from .walker import Walker, extra_draw


@inlined
def stays_inside(run: Run) -> bool:
    return run.at_bound != REJECT or run.perturbation == WITHIN_BOUNDS


@inlined
def choose_distance(run: Run, walker: Walker, count: int, width: float, offset: float) -> float:
    """A distance from a uniform `offset` in (-0.5, 0.5). Every choice but clipping is symmetric."""
    if run.perturbation == GAUSSIAN:
        radius = math.sqrt(-2 * math.log(extra_draw(run, walker)))
        distance = width * radius * math.sin(2 * math.pi * offset)
    elif run.perturbation == CAUCHY:
        distance = width * math.tan(math.pi * offset)
    else:
        distance = width * offset
    if run.is_discrete:
        distance = math.copysign(np.ceil(abs(distance)), distance)
    if not stays_inside(run):
        return distance
    low, high = feasible_distances(walker, count)
    if run.perturbation == WITHIN_BOUNDS:
        distance = low + (offset + 0.5) * (high - low)
        if run.is_discrete:  # any value but the present one
            return np.floor(distance) + (distance >= 0)
        return distance
    if low <= distance <= high or run.at_bound == CLIP:
        return min(max(distance, low), high)
    margin = 0.5 if run.is_discrete else 0.0
    return _fold(distance, low - margin, high + margin)


@inlined
def feasible_distances(walker: Walker, count: int) -> tuple[float, float]:
    """The stretch of the line that lies within the bounds."""
    low, high = -math.inf, math.inf
    for entry in range(count):
        parameter, component = walker.parameters[entry], walker.direction[entry]
        if component != 0:
            weight = np.float64(walker.weights[parameter])
            first = (walker.lower[parameter] - weight) / component
            second = (walker.upper[parameter] - weight) / component
            low, high = max(low, min(first, second)), min(high, max(first, second))
    return low, high


@inlined
def _fold(distance: float, low: float, high: float) -> float:
    """Reflect at the ends as often as needed. The whole line reflects, so it stays symmetric."""
    beyond = low - distance if distance < low else distance - high
    span = high - low
    if beyond > span:
        beyond = span - abs(beyond % (2 * span) - span) if span > 0 else 0.0
    return low + beyond if distance < low else high - beyond

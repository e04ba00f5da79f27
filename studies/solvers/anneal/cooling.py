"""How far to cool after a level."""

import math

from ...jit import inlined
from .run_record import EXPONENTIAL, FAST, GEOMETRIC, LOGARITHMIC, THERMODYNAMIC, Run

_LARGEST_DROP = math.log(10)


@inlined
def energy_moments(run: Run) -> tuple[float, float]:
    """The mean and the variance of the cost over the level's moves."""
    mean = run.energy_sum / run.level_tried
    variance = run.energy_squares / run.level_tried - mean * mean
    return run.level_origin + mean, 0.0 if variance < 0 else variance


@inlined
def next_temperature(run: Run) -> float:
    """Banchs, equations 5 to 7; Szu and Hartley 1987 for the fast law."""
    level, start, rate = run.levels - run.first_level, run.start_temperature, run.cooling_rate
    if run.temperature == 0:
        return 0.0
    if run.schedule == THERMODYNAMIC:
        return run.temperature * math.exp(-_thermodynamic_drop(run))
    if run.cooling == GEOMETRIC:
        return run.temperature * rate
    if run.cooling == LOGARITHMIC:
        return start * min(1.0, rate / math.log(1 + level))
    if run.cooling == EXPONENTIAL:
        return start * math.exp(-rate * level ** (1 / run.parameters))
    if run.cooling == FAST:
        return start / (1 + level)
    return start * (1 - level / run.max_levels)


@inlined
def _thermodynamic_drop(run: Run) -> float:
    """The fall in ln T over a level, at constant thermodynamic speed (Nulton and Salamon 1988).

    d ln T / dt = -v / (relaxation x (v theta + sqrt(C))), with theta = 1 + d ln C / (2 d ln T).
    """
    variance = energy_moments(run)[1]
    heat = variance / run.temperature / run.temperature
    # For a cost that relaxes exponentially, the mean squared jump is 2 variance / relaxation.
    relaxation = 2 * variance * run.level_tried / run.jump_squares
    theta = (
        1 + math.log(heat / run.last_heat) / math.log(run.temperature / run.last_temperature) / 2
    )
    theta = min(max(theta, 0.0), 2.0) if math.isfinite(theta) else 1.0
    run.last_heat, run.last_temperature = heat, run.temperature
    speed = run.thermodynamic_speed
    drop = run.level_tried * speed / (relaxation * (speed * theta + math.sqrt(heat)))
    if not drop < _LARGEST_DROP:  # NaN too: nothing moved, or the squares overflowed
        return _LARGEST_DROP
    return max(drop, -math.log(run.slowest_cooling))

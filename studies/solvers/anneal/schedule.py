"""When to cool and when to stop (Banerjee 1988, chapter V).

Every path through the annealer makes a group of moves, adds them to the counts in the run's
record, and then calls `end_group` and, when that says so, `end_level`.
"""

import math

import numpy as np

from ...jit import helper, inlined
from .. import outcome
from ..outcome import Stop
from .cooling import energy_moments, next_temperature
from .run_record import COOLING, EQUILIBRIUM, QUENCH, SAMPLING, SETTLING, Run


@helper
def begin(run: Run) -> None:
    """Open the first level of a run, or of its restart, whose `cost` is set."""
    run.stop, run.phase = Stop.RUNNING.value, COOLING
    run.first_level, run.frozen_levels = run.levels, 0
    run.temperature = 0.0 if run.schedule == QUENCH else run.start_temperature
    run.last_heat = np.nan
    _begin_level(run)


@inlined
def _begin_level(run: Run) -> None:
    if run.hold_temperature > 0 and run.phase == COOLING:
        is_last_chance = run.levels + 2 >= run.max_levels
        if run.temperature <= run.hold_temperature or is_last_chance:
            run.temperature, run.phase = run.hold_temperature, SETTLING
    run.level_groups = run.level_tried = run.level_accepted = 0
    run.energy_sum = run.energy_squares = run.jump_squares = 0.0
    run.felt_mean = run.felt_squares = 0.0
    run.level_origin = run.cost
    _begin_group(run)


@inlined
def _waits_for_equilibrium(run: Run) -> bool:
    return run.phase == COOLING and (run.schedule == EQUILIBRIUM or run.schedule == QUENCH)


@inlined
def _begin_group(run: Run) -> None:
    if run.phase == COOLING:
        run.group_left = run.group_size if _waits_for_equilibrium(run) else run.moves_per_level
    else:
        chain = run.sample_count * run.sample_interval
        run.group_left = chain if run.phase == SAMPLING else max(chain // 5, 1000)
    run.group_accepted = run.group_uphill = 0


@inlined
def _has_enough_acceptances(run: Run) -> bool:
    accepted = run.level_accepted + run.group_accepted
    return accepted >= run.acceptances_per_level and run.phase == COOLING


@inlined
def group_is_over(run: Run) -> bool:
    return (
        run.group_left == 0
        or run.evaluations >= run.max_evaluations
        or run.best_cost <= run.target_cost
        or _has_enough_acceptances(run)
    )


@inlined
def _uphill_share(run: Run) -> float:
    return run.group_uphill / run.group_accepted  # NaN when nothing was accepted


@inlined
def _is_frozen(run: Run) -> bool:
    if run.level_accepted < run.acceptance_tolerance * run.level_tried:
        return True
    return _waits_for_equilibrium(run) and run.group_accepted == 0


@inlined
def _is_in_equilibrium(run: Run) -> bool:
    # The slack counts a share exactly on the tolerance, such as 53 of 100, as within it.
    return abs(_uphill_share(run) - 0.5) <= run.ratio_tolerance + 1e-12


@inlined
def _has_converged(run: Run) -> bool:
    mean, variance = energy_moments(run)
    return math.sqrt(variance) <= run.cost_tolerance * abs(mean)  # never, against NaN


@inlined
def end_group(run: Run) -> bool:
    """Judge a finished group of moves. Returns True if its level is over, else opens the next."""
    is_cut_short = run.group_left > 0 or _has_enough_acceptances(run)
    run.level_groups += 1
    run.level_accepted += run.group_accepted
    if is_cut_short or run.evaluations >= run.max_evaluations or not _waits_for_equilibrium(run):
        return True
    if run.level_groups > 1 and (_is_frozen(run) or _is_in_equilibrium(run)):
        return True
    if run.level_groups >= run.max_groups:
        return True
    _begin_group(run)
    return False


@helper
def end_level(run: Run, scalars: np.ndarray) -> None:
    """Record a finished level, whose final `cost` is set, then stop or cool and open the next."""
    if scalars.size:
        _record(run, scalars)
    run.levels += 1
    is_still = _is_frozen(run) or _has_converged(run)
    run.frozen_levels = run.frozen_levels + 1 if is_still else 0
    if run.phase == COOLING:
        run.temperature = next_temperature(run)
    run.stop = _reason_to_stop(run)
    if run.phase == SETTLING:
        run.phase = SAMPLING
    if not run.stop:
        _begin_level(run)


@inlined
def _reason_to_stop(run: Run) -> int:
    if run.best_cost <= run.target_cost:
        return Stop.TARGET_COST.value
    if run.phase == SAMPLING and run.group_left == 0:
        return Stop.SAMPLED.value
    if run.evaluations >= run.max_evaluations:
        return Stop.MAX_EVALUATIONS.value
    if run.hold_temperature > 0:
        return Stop.RUNNING.value
    if run.frozen_levels >= run.patience:
        return Stop.FROZEN.value if _is_frozen(run) else Stop.CONVERGED.value
    if 0 < run.temperature <= run.min_temperature:
        return Stop.MIN_TEMPERATURE.value
    if run.levels - run.first_level >= run.max_levels:
        return Stop.MAX_LEVELS.value
    return Stop.RUNNING.value


@inlined
def _record(run: Run, scalars: np.ndarray) -> None:
    level = run.levels
    mean, variance = energy_moments(run)
    scalars[outcome.TEMPERATURE, level] = run.temperature
    scalars[outcome.COST, level] = run.cost
    scalars[outcome.ACCEPTANCE, level] = run.level_accepted / run.level_tried
    scalars[outcome.EQUILIBRIUM_RATIO, level] = _uphill_share(run)
    scalars[outcome.EVALUATIONS, level] = run.evaluations
    scalars[outcome.MEAN_ENERGY, level] = mean
    scalars[outcome.ENERGY_VARIANCE, level] = variance
    scalars[outcome.FELT_VARIANCE, level] = run.felt_squares / run.level_tried

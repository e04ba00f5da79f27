"""The annealer's defaults that depend on the problem or on other settings."""

import math
from typing import Any

from ...model import Model
from .settings import AnnealSettings

_MAX_LEARNED_PARAMETERS = 60
_LEVELS_WITHOUT_A_LAW = 1000
_MOST_DEFAULT_LEVELS = 20_000


def robust(settings: AnnealSettings, model: Model) -> dict[str, Any]:
    """Settings in which nothing has the unit of the cost or of a parameter."""
    size = max(model.free.size, 1)
    learns = 1 < size <= _MAX_LEARNED_PARAMETERS and not model.discrete
    budget = settings.max_evaluations or 100_000 * max(size, 5)
    settled = 6 * size**2 + 20 * size + 50 if learns else 100 * size
    preset = {
        "moves": "single" if model.discrete else "learned" if learns else "adaptive",
        "step_size": 1.0,
        "step_unit": "range",
        "schedule": "thermodynamic",
        "thermodynamic_speed": 0.01,
        "slowest_cooling": 0.95,
        "moves_per_level": max(
            min(settled, budget // 500), min(settled, 10 * size, budget // 30), 1
        ),
        "min_temperature": 0.0,
        "acceptance_tolerance": 0.001,
        "cost_tolerance": 1e-5 if settings.polish and model.residual else 1e-12,
        "patience": 3,
        "max_levels": 500 if settings.polish or model.discrete else 1000,
    }
    if model.discrete:  # it freezes within a narrow range of temperature, so go slowly there
        values = int((model.upper - model.lower + 1).sum())
        moves = max(min(budget // 150, 2 * values), 1)
        preset |= {"moves_per_level": moves, "thermodynamic_speed": min(1 / moves, 0.01)}
        preset["slowest_cooling"] = 0.97
    if settings.perturbation == "box" or settings.scale_by_temperature:
        preset["moves"] = "single"
    if settings.distortion != "none" or settings.acceptance != "metropolis":
        preset["schedule"] = "fixed"
    if not settings.is_given("start_temperature"):
        preset["start_acceptance"] = 0.8
    if settings.hold_temperature is None:
        preset |= {
            "max_evaluations": budget,
            "restarts": 19 if settings.polish or model.discrete else 4,
        }
    return preset


def dependent(settings: AnnealSettings, model: Model) -> dict[str, Any]:
    defaults: dict[str, Any] = {}
    is_step_given = settings.is_given("step_size") and settings.step_unit == "weight"
    if model.discrete and (settings.moves == "heat_bath" or not is_step_given):
        defaults["perturbation"] = "box"
    if settings.start_acceptance is not None:
        defaults["min_temperature"] = 0.0
    return defaults


def level_limit(settings: AnnealSettings) -> int:
    """Enough levels for geometric cooling to reach its lowest temperature."""
    if settings.schedule == "quench":
        return _LEVELS_WITHOUT_A_LAW // 2
    lowest = settings.hold_temperature or settings.min_temperature
    is_geometric = settings.schedule != "thermodynamic" and settings.cooling == "geometric"
    if not is_geometric or settings.cooling_rate == 1:
        return _LEVELS_WITHOUT_A_LAW
    if settings.start_acceptance is None and settings.start_temperature > 0 and lowest > 0:
        fall = math.log(lowest) - math.log(settings.start_temperature)
    else:
        fall = math.log(1e-30)
    levels = max(math.floor(fall / math.log(settings.cooling_rate)), 0) + 1
    return min(levels + (2 if settings.hold_temperature else 0), _MOST_DEFAULT_LEVELS)

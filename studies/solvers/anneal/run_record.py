"""One annealing run's settings and counts, as a record that compiled code reads and writes."""

from typing import Any

import numpy as np

# In a record, a choice is its position among the choices of its setting.
EQUILIBRIUM, FIXED, QUENCH, THERMODYNAMIC = range(4)
GEOMETRIC, LOGARITHMIC, EXPONENTIAL, FAST, LINEAR = range(5)
SINGLE, ADAPTIVE, TRANSFER, TRIPLE, LEARNED, HEAT_BATH = range(6)
UNIFORM, GAUSSIAN, CAUCHY, WITHIN_BOUNDS = range(4)
REJECT, REFLECT, CLIP = range(3)
METROPOLIS, GENERALISED = range(2)
UNDISTORTED, LOG_DISTORTION, EXP_DISTORTION, RATIONAL_DISTORTION = range(4)

COOLING, SETTLING, SAMPLING = range(3)  # a run's phase

# Copied from the solver's settings, by name.
CHOICES = ("schedule", "cooling", "moves", "perturbation", "at_bound", "acceptance", "distortion")
LIMITS = ("max_evaluations", "acceptances_per_level")
COUNTS = (
    *("group_size", "max_groups", "moves_per_level", "max_levels", "patience", "candidates"),
    *("scale_by_temperature", "sample_count", "sample_interval"),
)
NUMBERS = (
    *("step_size", "start_temperature", "min_temperature", "hold_temperature", "cooling_rate"),
    *("ratio_tolerance", "acceptance_tolerance", "cost_tolerance", "target_cost"),
    *("thermodynamic_speed", "slowest_cooling", "acceptance_exponent", "cost_floor"),
    "distortion_strength",
)

_STATE = [
    ("parameters", "i8"),
    ("is_discrete", "i8"),
    ("counts_moves", "i8"),  # whether a move outside the bounds counts as an evaluation
    ("stop", "i8"),
    ("phase", "i8"),
    ("tried", "i8"),
    ("extra_draws", "i8"),
    ("evaluations", "i8"),
    ("levels", "i8"),
    ("first_level", "i8"),  # of the current restart
    ("frozen_levels", "i8"),
    ("temperature", "f8"),
    ("cost", "f8"),
    ("best_cost", "f8"),
    ("last_temperature", "f8"),
    ("last_heat", "f8"),
    # Of the current level. Energies are measured from `level_origin`, to keep their digits.
    ("level_groups", "i8"),
    ("level_tried", "i8"),
    ("level_accepted", "i8"),
    ("level_origin", "f8"),
    ("energy_sum", "f8"),
    ("energy_squares", "f8"),
    ("jump_squares", "f8"),
    ("felt_mean", "f8"),  # of the distorted cost
    ("felt_squares", "f8"),
    # Of the current group of moves.
    ("group_left", "i8"),
    ("group_accepted", "i8"),
    ("group_uphill", "i8"),
]
RUN = np.dtype(
    [(name, "i8") for name in CHOICES + LIMITS + COUNTS]
    + [(name, "f8") for name in NUMBERS]
    + _STATE,
    align=True,
)

Run = Any  # one record of dtype RUN, whose fields numba reads as attributes

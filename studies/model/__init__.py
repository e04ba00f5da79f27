"""What a solver sees of a problem: bounds and a cost, never the true answer."""

from .base import CompiledModel, Model, broadcast_bounds, sum_of_squares
from .linear import MAX_GRAM_PARAMETERS, LinearModel, ResidualForm
from .objective import CompiledCost, Objective, evaluate

__all__ = [
    "MAX_GRAM_PARAMETERS",
    "CompiledCost",
    "CompiledModel",
    "LinearModel",
    "Model",
    "Objective",
    "ResidualForm",
    "broadcast_bounds",
    "evaluate",
    "sum_of_squares",
]

box = broadcast_bounds  # its name in release 0.1.0

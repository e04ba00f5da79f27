"""What a solver sees of a problem: bounds and a cost, never the true answer."""

from .base import CompiledModel, Model, broadcast_bounds
from .data import Data
from .linear import MAX_GRAM_PARAMETERS, LinearModel, ResidualForm
from .loss import Loss, LossName, sum_of_squares
from .objective import CompiledCost, Objective, evaluate
from .region import Region
from .space import Space

__all__ = [
    "MAX_GRAM_PARAMETERS",
    "CompiledCost",
    "CompiledModel",
    "Data",
    "LinearModel",
    "Loss",
    "LossName",
    "Model",
    "Objective",
    "Region",
    "ResidualForm",
    "Space",
    "broadcast_bounds",
    "evaluate",
    "sum_of_squares",
]

box = broadcast_bounds  # its name in release 0.1.0

"""Other projects' optimisers, under lehr's budget, seed and trace."""

from .pycma import Cma
from .scipy_solvers import DifferentialEvolution, DualAnnealing, LeastSquares

__all__ = ["Cma", "DifferentialEvolution", "DualAnnealing", "LeastSquares"]

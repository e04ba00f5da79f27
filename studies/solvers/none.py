"""What stands in the solver's place in a simulation. No study file names it."""

from .base import Solver


class NoSolver(Solver):
    """No solver: one call a run."""

    kind = "no solver"

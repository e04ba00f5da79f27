"""Simulated annealing.

`settings` says what can be asked for, and `annealing` takes a run from its start to its outcome.
The moves are made by `lanes` (linear problems, many runs at once) or by `general` (anything else).
Both follow `schedule`.
"""

from .solver import Anneal

__all__ = ["Anneal"]

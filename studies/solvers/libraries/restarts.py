"""What the libraries' solvers share: the unit cube, a cost of ordinary size, and restarts."""

import itertools
from collections.abc import Callable
from typing import Self

import numpy as np

from ...model import Model
from ..budget import Budget, BudgetedSolver
from ..cube import Cube

Cost = Callable[[np.ndarray], float]

_PROBES = 4
_ORDINARY = 1e2, 1e8  # differences in cost, for which the libraries' absolute tolerances are made


class Restarted(BudgetedSolver):
    """Calls a library again and again, from new random points, until the budget is spent."""

    def filled(self, model: Model) -> Self:
        model.require_bounds(self.kind)
        return self

    def search(self, budget: Budget, random: np.random.Generator) -> None:
        cube = Cube(budget, random)
        if not cube.size:
            budget.cost(budget.model.lower)
            return
        probes = cube.costs(np.array([cube.draw() for _ in range(_PROBES)]))
        spread = np.ptp(probes[np.isfinite(probes)]) if np.isfinite(probes).any() else 0
        scale = 2.0 ** np.round(np.log2(np.clip(spread, *_ORDINARY) / spread)) if spread else 1.0
        for attempt in itertools.count():
            calls = budget.calls
            try:
                self.attempt(cube, lambda point: scale * cube.cost(point), attempt)
            except (ValueError, np.linalg.LinAlgError):  # how they give up where nothing is finite
                if budget.calls == calls:
                    raise

    def attempt(self, cube: Cube, cost: Cost, number: int) -> None:
        raise NotImplementedError

"""A run's single moves, for `lehr replay`."""

from collections.abc import Callable

import numpy as np

from ..model import Model
from .outcome import Outcome, Variable

Moves = dict[str, np.ndarray]

MAX_RECORDED_WEIGHTS = 2**27  # a gigabyte

MOVE_VARIABLES = {
    "cost": Variable("cost after the move", ("move",)),
    "weights": Variable("weights after the move", ("move", "parameter")),
    "box": Variable("the first parameter that the move changes", ("move",)),
    "change": Variable("the change proposed to that parameter", ("move",)),
    "rise": Variable("the proposed change in cost; NaN outside the bounds", ("move",)),
    "accepted": Variable("whether the move was accepted", ("move",)),
    "temperature": Variable("temperature", ("move",)),
    "level": Variable("level", ("move",)),
}


def record_evaluations(solve: Callable[[Model], Outcome], model: Model) -> tuple[Outcome, Moves]:
    """Solve with a model that notes each point it is asked about: one move an evaluation."""
    costs: list[float] = []
    points: list[np.ndarray] = []

    def note(weights: np.ndarray, cost: float) -> float:
        costs.append(cost)
        if len(costs) * model.size <= MAX_RECORDED_WEIGHTS:
            points.append(weights.copy())
        return cost

    def residual(weights: np.ndarray) -> np.ndarray:
        assert model.residual is not None
        values = model.residual(weights)
        note(weights, model.loss.total(values))
        return values

    watched = model.calling(
        lambda weights: note(weights, model.search_cost(weights)), model.residual and residual
    )
    outcome = solve(watched)
    outcome.cost = outcome.best_cost = model.cost(outcome.weights)  # rounded as it is stored
    moves = {"cost": np.array(costs)}
    return outcome, moves | ({"weights": np.array(points)} if len(points) == len(costs) else {})

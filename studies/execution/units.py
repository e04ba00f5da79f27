"""From what a solver found to what the user asked about: their units, and the parts of the cost."""

import numpy as np

from ..model import Model
from ..solvers.outcome import Outcome
from ..solvers.recording import Moves

_ALONG_PARAMETERS = ("trace_weights", "samples")


def complete(outcome: Outcome, model: Model) -> None:
    if model.split is not None:
        misfit, penalty = model.split(outcome.best_weights, outcome.best_cost)
        outcome.arrays |= {"misfit": misfit, "penalty": penalty}
    if model.space is not None:
        outcome.weights, outcome.best_weights = model.values(
            np.array([outcome.weights, outcome.best_weights])
        )
        for name in outcome.arrays.keys() & _ALONG_PARAMETERS:
            outcome.arrays[name] = model.values(outcome.arrays[name])
    if model.rejected is not None:
        outcome.arrays["rejected"] = model.rejected[0]


def converted_moves(moves: Moves, model: Model) -> Moves:
    if model.space is None or model.space.is_plain:
        return moves
    if "weights" not in moves:
        return {name: values for name, values in moves.items() if name not in ("box", "change")}
    converted = moves | {"weights": model.values(moves["weights"])}
    if "change" in moves:
        place = np.arange(len(moves["box"])), moves["box"]
        before, proposed = moves["weights"].copy(), moves["weights"].copy()
        before[place] -= moves["change"] * moves["accepted"]
        proposed[place] = before[place] + moves["change"]
        changes = model.values(proposed) - model.values(before)
        boxes = np.where(changes.any(axis=1), np.abs(changes).argmax(axis=1), moves["box"])
        converted |= {"box": boxes, "change": changes[place[0], boxes]}
    return converted

"""From what a solver found to what is stored: the variables that any run can have, and units."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..model import Model
from ..solvers import Solver
from ..solvers.outcome import TRACE_VARIABLES, Outcome, Variable
from ..solvers.recording import Moves


class Derived(NamedTuple):
    """A variable that follows from a run's outcome and its model, whichever solver made it."""

    variable: Variable
    # Whether the dataset needs it for this model. Then the study's other models give it too.
    is_needed: Callable[[Model], bool]
    # Its value, or None. The outcome's weights are still the solver's, as the model takes them.
    value: Callable[[Outcome, Model], Any]


def _misfit(outcome: Outcome, model: Model) -> float | None:
    return model.split(outcome.best_weights, outcome.best_cost)[0] if model.split else None


def _penalty(outcome: Outcome, model: Model) -> float | None:
    return model.split(outcome.best_weights, outcome.best_cost)[1] if model.split else None


DERIVED = {
    "misfit": Derived(
        Variable("the data's part of best_cost"), lambda model: model.has_penalty, _misfit
    ),
    "penalty": Derived(
        Variable("the part of best_cost from damping, smoothing and priors"),
        lambda model: model.has_penalty,
        _penalty,
    ),
    "cost_error": Derived(
        Variable("standard error of a noisy model's mean cost"),
        lambda model: model.is_noisy,
        lambda outcome, _: outcome.arrays.get("cost_error"),
    ),
    "rejected": Derived(
        Variable("model calls that raised an exception of reject_on"),
        lambda model: model.log.can_reject,
        lambda _, model: model.log.rejected if model.log.can_reject else None,
    ),
}


def derived_variables(model: Model) -> dict[str, Variable]:
    return {name: each.variable for name, each in DERIVED.items() if each.is_needed(model)}


def finish(outcome: Outcome, model: Model, solver: Solver) -> None:
    """Add the derived variables to an outcome, and convert its weights to the user's units."""
    for name, each in DERIVED.items():
        if (value := each.value(outcome, model)) is not None:
            outcome.arrays[name] = value
    if model.spins is None and (model.space is None or model.space.is_plain):
        return
    outcome.weights, outcome.best_weights = model.values(
        np.array([outcome.weights, outcome.best_weights])
    )
    for name, variable in (TRACE_VARIABLES | solver.variables()).items():
        if variable.holds_weights and name in outcome.arrays:
            outcome.arrays[name] = model.values(outcome.arrays[name])


def converted_moves(moves: Moves, model: Model) -> Moves:
    """A replay's moves in the user's units.

    Sorting an ordered array can carry a change to another element, so `box` is found again, as the
    element that changes most.
    """
    if model.own_moves is not None:  # only the user's move knows what it changed
        return {name: values for name, values in moves.items() if name not in ("box", "change")}
    if model.spins is not None:
        step = np.ptp(model.values(np.arange(2)))
        changes = {"change": step * moves["change"]} if "change" in moves else {}
        states = {"weights": model.values(moves["weights"])} if "weights" in moves else {}
        return moves | changes | states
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

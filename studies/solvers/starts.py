"""Where a local search begins. The annealer and the hill climber share these starts."""

import math
from typing import Literal, Self

import numpy as np

from ..errors import StudyError
from ..model import Model
from ..settings import Number, setting
from ..streams import Stream
from .base import Solver
from .outcome import NoFiniteCost

_MAX_DRAWS = 1000


class StartingSolver(Solver):
    start: Literal["uniform", "random", "skewed", "bounds"] | list[Number] | None = setting(
        None,
        "uniform: every weight start_weight. random: U(0, 2 x start_weight), but as bounds if they "
        "are finite and start_weight is not given. skewed: a ramp with that mean. bounds: random "
        "within them. Or the weights themselves. Default: bounds if they are finite and "
        "start_weight is not given, else uniform",
    )
    start_weight: Number = setting(1.0, "mean starting weight")

    def unused(self) -> set[str]:
        return set() if self.start in ("uniform", "random", "skewed") else {"start_weight"}

    def with_start(self, model: Model) -> Self:
        start, is_told = self.start, self.is_given("start_weight")
        if start in (None, "random") and model.is_bounded and not is_told:
            start = "bounds"
        filled = self.model_copy(update={"start": start if start is not None else "uniform"})
        if isinstance(start, list):
            if len(start) != model.size:
                raise StudyError(
                    f"start has {len(start)} values for {model.size} parameters. Give one for each."
                )
            _check_inside("start", np.array(start), model)
        elif start == "bounds":
            model.require_bounds('start = "bounds"')
        elif is_told:
            for draw in (0.0, 1.0):
                weights = filled._unclipped(model, np.full(model.size, draw))
                _check_inside(f"start_weight = {self.start_weight:g}", weights, model)
        return filled

    def starting_weights(self, model: Model, draws: np.ndarray) -> np.ndarray:
        """The start, given one uniform draw for each parameter."""
        weights = np.minimum(np.maximum(self._unclipped(model, draws), model.lower), model.upper)
        return np.round(weights) if model.discrete else weights

    def _unclipped(self, model: Model, draws: np.ndarray) -> np.ndarray:
        if self.start == "uniform":
            return np.full(model.size, self.start_weight)
        if self.start == "random":
            return 2 * self.start_weight * draws
        if self.start == "skewed":
            across = np.arange(model.size) % model.row_length + 0.5
            return 2 * self.start_weight * (1 - across / model.row_length)
        if self.start == "bounds":
            return model.point(draws)
        return np.array(self.start, float)


def _check_inside(what: str, weights: np.ndarray, model: Model) -> None:
    outside = np.flatnonzero((weights < model.lower) | (weights > model.upper))
    if outside.size:
        parameter = outside[0]
        raise StudyError(
            f"{what} can start parameter {parameter} at {weights[parameter]:g}, outside its "
            f"bounds [{model.lower[parameter]:g}, {model.upper[parameter]:g}]. "
            "Move the start or widen the bounds."
        )


def start_draws(model: Model, stream: Stream, attempt: int = 0) -> np.ndarray:
    return stream.generator(f"start {attempt}").random(model.size)


def first_finite(
    model: Model, start: np.ndarray, stream: Stream, budget: int
) -> tuple[np.ndarray, float, int]:
    """The start, or a random point if its cost is not finite. Also its cost and the calls."""
    lower, upper = model.bounds(start.dtype.name)
    weights, random = start, None
    for calls in range(1, min(budget, _MAX_DRAWS) + 1):
        weights = np.clip(weights, lower, upper).astype(start.dtype)
        cost = model.search_cost(weights)
        if math.isfinite(cost):
            return weights, cost, calls
        random = random or stream.generator(f"finite start {start.tobytes().hex()}")
        if model.is_bounded:
            weights = model.point(random.random(model.size))
        else:
            weights = start + 10 ** random.uniform(-3, 6) * random.standard_normal(model.size)
    raise NoFiniteCost(calls)

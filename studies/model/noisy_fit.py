"""A quiet stand-in for a noisy model about its best point, from which to find the errors."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .base import Model
from .noisy_surface import NoisySurface, without_noise

_SHAPING_ROUNDS = 5  # measurements that only fit the steps to the noise
# The mean takes enough calls for its noise to be this share of chi-square, or to be this many units
# of a cost, within the limits.
_NOISE_SHARE, _COST_NOISE, _FEWEST_CALLS, _MOST_CALLS = 0.02, 0.1, 8, 200
_CALLS_A_REPEAT = 4  # the steps' ends get so many times fewer calls
_MOST_FOR_HESSIAN = 20  # parameters
_MUCH_LEFT, _LEAST_KEPT = 0.1, 0.1  # shares of chi-square
_MOST_KURTOSIS = 10  # normal noise has 3, exponential noise 9, and an event of 5% has 18


class Averaged(NamedTuple):
    model: Model | None  # None if there are too many parameters, or the steps had no answer
    cost: float  # the mean of fresh calls, with its standard error
    error: float
    calls: int
    widths: np.ndarray  # of each weight: a move by less is lost in the noise
    notes: list[str]


def averaged(model: Model, weights: np.ndarray, least_calls: int, *, wants_model: bool) -> Averaged:
    """Linear in the residuals, or else quadratic in the cost, as wide steps show the model.

    A few calls that agree may have missed a rare outcome, so the mean takes `least_calls` or more.
    """
    boundary, is_cost, costs = model.boundary(weights), model.residual is None, list[float]()
    point, moved, widths = boundary.point(weights), model.continuous, np.zeros(model.size)

    def values(at: np.ndarray) -> np.ndarray:
        if model.residual is None:
            found = np.array([cost := model.cost(boundary.weights(at))])
        else:
            cost = model.loss.total(
                found := np.asarray(model.residual(boundary.weights(at)), float)
            )
        costs.extend([cost] if at is point and math.isfinite(cost) else [])
        return found

    surface = NoisySurface(values, boundary, np.random.default_rng(0), is_cost=is_cost)
    centre = surface.mean(point, _FEWEST_CALLS, is_centre=True)
    allowed = _COST_NOISE**2 if is_cost else _NOISE_SHARE * float(centre.value @ centre.value)
    wanted = surface.variance / allowed if allowed > 0 else 0
    if (calls := int(min(max(wanted, least_calls), _MOST_CALLS))) > _FEWEST_CALLS:
        centre = surface.mean(point, calls, is_centre=True)
    shape = None
    if moved.size and centre.calls and not (is_cost and moved.size > _MOST_FOR_HESSIAN):
        for _ in range(_SHAPING_ROUNDS):
            surface.measure(point, centre, 1)
        widths[moved] = surface.widths
        if wants_model:
            repeats = max(centre.calls // _CALLS_A_REPEAT, 1)
            shape = surface.measure(point, centre, repeats, is_thorough=True)

    # The share of the mean residuals' squares that is their own noise.
    squares = 0.0 if is_cost else float(centre.value @ centre.value)
    left = surface.variance / centre.calls / squares if squares > 0 else 0.0
    stand_in = None
    if shape is not None:
        shape = without_noise(shape, is_cost=is_cost)
        jacobian = np.zeros((len(centre.value), model.size))
        jacobian[:, moved] = shape.jacobian / boundary.units
        hessian = shape.hessian / np.outer(boundary.units, boundary.units)
        stand_in = _stand_in(model, weights, centre.value, jacobian, hessian, centre.calls, left)
    return Averaged(
        stand_in, *mean_and_error(costs), len(costs), widths, list(_doubts(costs, left))
    )


def _doubts(costs: list[float], left: float) -> Iterator[str]:
    if left > _MUCH_LEFT:
        yield (
            f"{min(left, 1):.0%} of the mean's chi-square was the model's own noise. It has been "
            "taken out, but leaves chi-square and the errors rough. Average more inside the model."
        )
    if len(costs) < 2:
        return
    deviations = np.array(costs) - np.mean(costs)
    if not np.ptp(costs):
        yield f"All {len(costs)} new calls gave one cost. A rarer outcome is not in that mean."
    elif np.mean((deviations / deviations.std()) ** 4) > _MOST_KURTOSIS:
        yield (
            "Warning: the noise has rare, large values, so a search may end away from the lowest "
            "mean. Average several draws inside the model, and compare replicates."
        )


def mean_and_error(costs: list[float]) -> tuple[float, float]:
    if len(costs) < 2:
        return math.nan, math.nan
    return float(np.mean(costs)), float(np.std(costs, ddof=1)) / math.sqrt(len(costs))


def _stand_in(
    model: Model,
    weights: np.ndarray,
    value: np.ndarray,
    jacobian: np.ndarray,
    hessian: np.ndarray,
    calls: int,
    left: float,
) -> Model:
    """Its `predict` holds at these weights alone. The share `left` of the squares is taken out."""
    quiet = value.copy()
    quiet[: model.loss.data_size] *= math.sqrt(max(1 - left, _LEAST_KEPT))

    def linear(at: np.ndarray) -> np.ndarray:
        return quiet + jacobian @ (at - weights)

    def cost(at: np.ndarray) -> float:
        if model.residual is not None:
            return model.loss.total(linear(at))
        step = (at - weights)[model.continuous]
        return float(linear(at)[0] + step @ hessian @ step / 2)

    data = model.observations
    prediction: tuple[np.ndarray, np.ndarray | None] | None = None
    if data is not None and model.residual is not None and not data.is_counts:
        prediction = data.predicted(value[: data.size]), None
    elif model.predict is not None:
        predicted, sigmas = zip(*(model.predict(weights) for _ in range(calls)), strict=True)
        prediction = (
            np.nanmean(predicted, axis=0),
            None if sigmas[0] is None else np.nanmean(sigmas, axis=0),
        )
    return model.replaced(
        cost=cost,
        residual=model.residual and linear,
        jacobian=model.residual and jacobian,
        predict=prediction and (lambda _: prediction),
    )

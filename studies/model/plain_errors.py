"""The standard errors of many plain fits at once, where nothing about them needs judging.

uncertainty.py takes milliseconds to calibrate its steps and to look for bounds, flats and missing
rank. Here those are only tested for, with wide margins, and a fit that fails a test is left to it.
"""

from typing import NamedTuple

import numpy as np

from ..jit import kernel
from .base import Model
from .hessian import FURTHEST_BOUND, NEAR
from .noise import Noise
from .objective import Objective, evaluate
from .siblings import Siblings

# A first step, as a share of the parameter, shows its effect. The step that counts moves the
# residuals by a share of the data's length, at which rounding spoils 1e-10 of a derivative.
_FIRST_STEP, _LEAST_SIZE, _STEP_IN_DATA = 1e-6, 1e-6, 1e-6
_LONGER = 4  # times: a second Jacobian with such steps must agree to the next share
_SAME_SLOPE = 1e-6
_MOST_BEND = 1e-2  # a second difference, as a share of the first. More shows a corner
_LEAST_SINGULAR = 1e-4  # of the Jacobian with columns of length 1
_MOST_STEP_LEFT = 0.05  # standard errors, that a Gauss-Newton step may still move the fit
_LEAST_DEVIATION = 1e-7  # of the data's length. A closer fit is exact, and needs judging


class PlainErrors(NamedTuple):
    """Each has a row for each fit. The rest means nothing where `is_plain` is False."""

    is_plain: np.ndarray
    residuals: np.ndarray
    errors: np.ndarray  # as `Uncertainty` has them
    correlation: np.ndarray


def may_be_plain(model: Model) -> bool:
    space = model.space
    return (
        model.noise in (Noise.KNOWN, Noise.UNKNOWN)
        and model.loss.is_sum_of_squares
        and not (model.has_penalty or model.region or model.is_whole.any())
        and space is not None
        and not (space.ties or space.runs)
        and model.observations is not None
        and 0 < model.free.size < model.observations.size
    )


@np.errstate(all="ignore")
def plain_errors(siblings: Siblings, points: np.ndarray) -> PlainErrors:
    """At a best point for each member, as a solver has it. Their model `may_be_plain`."""
    model, moved = siblings.model, siblings.model.free
    assert model.space is not None
    objective = model.objective("float64")
    tables = np.array([member.table for member in siblings.members])
    data_lengths = np.sqrt([[member.data_scale] for member in siblings.members])
    room = np.minimum(points - model.lower, model.upper - points)[:, moved]
    ranges = (model.upper - model.lower)[moved]

    def residuals_at(shifts: np.ndarray) -> np.ndarray:
        found = np.empty((*shifts.shape[:2], tables.shape[2]))
        _residuals_at(objective, tables, np.add(points[:, np.newaxis], shifts, order="C"), found)
        return found

    def differences(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobians by rows, and how much each row bends."""
        steps = np.fmin(steps, room / 2)[:, :, np.newaxis]
        shifts = steps * np.eye(model.size)[moved]
        ahead, behind = residuals_at(shifts), residuals_at(-shifts)
        bends = _lengths(ahead + behind - 2 * here) / _lengths(ahead - behind)
        return (ahead - behind) / (2 * steps), bends

    here = residuals_at(np.zeros((len(points), 1, model.size)))
    sizes = np.maximum(np.abs(points[:, moved]), _LEAST_SIZE * np.where(ranges < np.inf, ranges, 1))
    steps = _STEP_IN_DATA * data_lengths / _lengths(differences(_FIRST_STEP * sizes)[0])
    (jacobian, _), (rougher, bends) = differences(steps), differences(_LONGER * steps)
    lengths = _lengths(jacobian)
    is_smooth = (_lengths(rougher - jacobian) < _SAME_SLOPE * lengths) & (bends < _MOST_BEND)
    is_plain = (is_smooth & (2 * _LONGER * steps < room)).all(axis=1)

    scaled = np.where(is_plain[:, np.newaxis, np.newaxis], jacobian / lengths[:, :, np.newaxis], 0)
    squares, axes = np.linalg.eigh(scaled @ scaled.mT)
    root = axes / np.sqrt(squares[:, np.newaxis])  # root @ root' is the inverse of J' J
    deviation = np.ones((len(points), 1))
    if model.noise is Noise.UNKNOWN:
        deviation = _lengths(here) / np.sqrt(here.shape[2] - len(moved))
    inner_errors = _lengths(root) / lengths * deviation
    step_left = _lengths((root.mT @ scaled @ here.mT).mT)
    tests = (
        squares > _LEAST_SINGULAR**2,
        inner_errors < ranges / 2,
        room > 2 * np.minimum(NEAR * deviation / lengths, FURTHEST_BOUND * ranges),
        (step_left < _MOST_STEP_LEFT * deviation) & (deviation > _LEAST_DEVIATION * data_lengths),
    )
    is_plain &= np.all([test.all(axis=1) for test in tests], axis=0)

    errors = np.full(points.shape, np.nan)
    errors[:, moved] = inner_errors
    errors *= np.where(model.space.is_log, model.values(points), 1)
    unit_rows = np.full((*points.shape, len(moved)), np.nan)
    unit_rows[:, moved] = root / _lengths(root)[:, :, np.newaxis]
    return PlainErrors(is_plain, here[:, 0], errors, unit_rows @ unit_rows.mT)


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...k,...k", rows, rows))


@kernel
def _residuals_at(
    objective: Objective, tables: np.ndarray, points: np.ndarray, found: np.ndarray
) -> None:
    """`points` and `found` have, for each table, a row for each point."""
    for member in range(len(tables)):
        for row in range(tables.shape[1]):
            for at in range(tables.shape[2]):
                objective.table[row, at] = tables[member, row, at]
        for point in range(points.shape[1]):
            has_cost = evaluate(objective, points[member, point]) < np.inf
            for at in range(found.shape[2]):
                found[member, point, at] = objective.scratch[at] if has_cost else np.nan

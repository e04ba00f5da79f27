"""Predict the weights whose residual is zero from a population (the paper's section 3.4).

Each takes the members' weights and residuals, one member a row, with the centre first.
"""

from collections.abc import Callable

import numpy as np

RADIAL_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "inverse_multiquadric": lambda r: 1 / np.sqrt(1 + r**2),
    "gaussian": lambda r: np.exp(-(r**2)),
    "quasilinear": lambda r: 1 - r,
    "cauchy": lambda r: np.exp(-r),
}


def regression(points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Fit a linear forward model and invert it (equations A12 to A17, and 16)."""
    point, residual = points.mean(axis=0), residuals.mean(axis=0)
    slopes = _solve(points - point, residuals - residual)
    return point - _solve(slopes.T, residual)


def radial_basis(points: np.ndarray, residuals: np.ndarray, function: str) -> np.ndarray:
    """Interpolate the weights between the residuals (equations 17 and 18)."""
    between, to_target = _distances(residuals)
    radial = RADIAL_FUNCTIONS[function]
    return points[0] + _solve(radial(between), radial(to_target)) @ (points - points[0])


def kriging(points: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Ordinary kriging with the variogram r^1.5, whose scale cancels (equations 20 to 23).

    The right-hand side ends in 1, not the paper's 0: that makes the members' shares add up to 1.
    """
    between, to_target = _distances(residuals)
    variogram = np.pad(between**1.5, (0, 1), constant_values=1)
    variogram[-1, -1] = 0
    shares = _solve(variogram, np.append(to_target**1.5, 1))[:-1]
    return points[0] + shares @ (points - points[0])


def _distances(residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Between the members and from each to zero, in units of the population's extent."""
    from scipy.spatial.distance import cdist

    between = cdist(residuals, residuals)
    unit = between.max() or 1.0
    return between / unit, np.linalg.norm(residuals, axis=1) / unit


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    if not (np.isfinite(matrix).all() and np.isfinite(right).all()):
        raise np.linalg.LinAlgError("overflow")
    from scipy.linalg import lstsq

    return lstsq(matrix, right, lapack_driver="gelsy", check_finite=False)[0]

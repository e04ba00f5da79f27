"""The errors of measured data: standard deviations, or a covariance matrix."""

from typing import Any

import numpy as np

from ..errors import StudyError
from ..readers import read_matrix, read_vector


def read_sigma(source: Any, count: int) -> np.ndarray:
    sigma = np.full(count, source) if np.isscalar(source) else read_vector(source, "sigma", count)
    if len(sigma) != count:
        raise StudyError(f"sigma has {len(sigma)} values for {count} data. Give one for each.")
    if sigma.min() <= 0:
        raise StudyError(
            f"sigma is {sigma.min():g} for datum {sigma.argmin() + 1}. Every sigma must be above 0."
        )
    return sigma.astype(float)


def whitening_factor(source: Any, count: int) -> np.ndarray:
    """The lower Cholesky factor of a covariance matrix."""
    covariance = read_matrix(source, "covariance")
    if covariance.shape != (count, count):
        raise StudyError(
            f"covariance has shape {covariance.shape} for {count} data. Make it {count} x {count}."
        )
    covariance = covariance if isinstance(covariance, np.ndarray) else covariance.toarray()
    spread = np.sqrt(np.abs(np.diag(covariance)))
    if (np.abs(covariance - covariance.T) > 1e-6 * np.outer(spread, spread)).any():
        raise StudyError("covariance is not symmetric. Give both of its triangles.")
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise StudyError("covariance is not positive definite. Check it, or use sigma.") from None

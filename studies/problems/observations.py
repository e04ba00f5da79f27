"""Measured data with their errors, gathered from files whose rows must stay aligned."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import StudyError, suggestion
from ..readers import Numbers, Table, matrix_numbers, vector_numbers
from .base import Sources, is_attachment


class Observations(NamedTuple):
    """The rows that are kept. Several responses, or a grid, give `values` a second dimension."""

    values: np.ndarray
    columns: list[np.ndarray]
    sigma: np.ndarray | None  # shaped as the values
    covariance_factor: np.ndarray | None  # Cholesky's lower one, for the values row by row
    keep: np.ndarray

    def error_arrays(self) -> dict[str, np.ndarray]:
        named = {"sigma": self.sigma, "covariance_factor": self.covariance_factor}
        return {name: array for name, array in named.items() if array is not None}


def from_table(
    sources: Sources,
    table: Table,
    responses: Sequence[str],
    columns: Sequence[str],
    sigma: Any,
    covariance: Any,
) -> Observations:
    error_columns = _error_columns(sources, table, sigma)
    found = table.numbers([*responses, *columns, *error_columns])
    count, width = len(responses), len(responses) + len(columns)
    values = found.values[:, 0] if count == 1 else found.values[:, :count]
    errors = found.values[:, width:].real if error_columns else sigma
    if not responses:
        values = np.zeros(len(values))
    result = with_errors(sources, [found], _real_if_possible(values), errors, covariance)
    kept = found.values[result.keep, count:width].T
    return result._replace(columns=[np.ascontiguousarray(_real_if_possible(c)) for c in kept])


def _real_if_possible(values: np.ndarray) -> np.ndarray:
    """One complex column makes those that are read with it complex too."""
    return values if np.nan_to_num(values.imag).any() else values.real


def _error_columns(sources: Sources, table: Table, sigma: Any) -> list[str]:
    if isinstance(sigma, str) and is_attachment(sigma):
        sigma = sources.find(sigma)
    if isinstance(sigma, list | tuple) and all(isinstance(name, str) for name in sigma):
        return list(sigma)
    if not isinstance(sigma, str):
        return []
    is_file = sources.source(sigma, "sigma").content.is_file()
    if not is_file and not table.matches(sigma):
        raise StudyError(
            f"sigma = {sigma!r} is neither a file nor a column of {table.origin}. "
            f"{suggestion(sigma, table.names)}"
        )
    return [sigma] if table.matches(sigma) else []


def with_errors(
    sources: Sources, parts: list[Numbers], values: np.ndarray, sigma: Any, covariance: Any
) -> Observations:
    """`parts` are what has been read so far, each with one row a datum, the values among them."""
    if (sigma is not None and not np.isscalar(sigma)) or isinstance(sigma, str):
        if not isinstance(sigma, np.ndarray):
            read = vector_numbers(
                sources.source(sigma, "sigma"), "sigma", len(values), or_grid=values.ndim > 1
            )
            _check_length(read.values, values)
            parts, sigma = [*parts, read], read.values
        _check_length(sigma, values)
        sigma = sigma.reshape(len(values), -1) if values.ndim > 1 else sigma.ravel()
    keep = sources.complete_rows(parts)
    if sigma is not None:
        sigma = np.array(np.broadcast_to(sigma, values.shape))
        is_bad = ~(sigma.real > 0) | (sigma.imag != 0)
        for row in np.flatnonzero(keep & is_bad.reshape(len(keep), -1).any(axis=1))[:1]:
            raise StudyError(
                f"sigma is {np.min(sigma[row]):g} for datum {row + 1}. Every sigma must be above 0."
            )
        sigma = sigma[keep].real.astype(float)
    factor = None
    if covariance is not None:
        each = values[0].size * (1 + np.iscomplexobj(values))
        factor = _cholesky(sources, covariance, np.repeat(keep, each))
    return Observations(np.ascontiguousarray(values[keep]), [], sigma, factor, keep)


def _check_length(sigma: np.ndarray, values: np.ndarray) -> None:
    if len(sigma) != len(values) or sigma.size not in (len(values), values.size):
        shapes = (" x ".join(map(str, array.shape)) for array in (sigma, values))
        raise StudyError("sigma has {} values for {} data. Give one for each.".format(*shapes))


def _cholesky(sources: Sources, given: Any, keep: np.ndarray) -> np.ndarray:
    read, count = matrix_numbers(sources.source(given, "covariance"), "covariance"), len(keep)
    if read.values.shape != (count, count):
        raise StudyError(
            f"covariance has shape {read.values.shape} for {count} data. Make it {count} x {count}."
        )
    whole = real(read) if isinstance(read.values, np.ndarray) else real(read).toarray()
    if not sources.complete_rows(
        [read._replace(values=np.where(np.outer(keep, keep), whole, 0))]
    ).all():
        raise StudyError("covariance lacks values for rows that the data have. Mend it.")
    covariance = whole[np.ix_(keep, keep)]
    spread = np.sqrt(np.abs(np.diag(covariance)))
    if (np.abs(covariance - covariance.T) > 1e-6 * np.outer(spread, spread)).any():
        raise StudyError("covariance is not symmetric. Give both of its triangles.")
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise StudyError("covariance is not positive definite. Check it, or use sigma.") from None


def real(numbers: Numbers) -> Any:
    if numbers.values.dtype.kind == "c":
        raise StudyError(
            f"{numbers.source.origin} must hold real numbers only. Split its complex ones."
        )
    return numbers.values


def real_columns(found: Observations, names: Sequence[str]) -> list[np.ndarray]:
    for name, column in zip(names, found.columns, strict=True):
        if column.dtype.kind == "c":
            raise StudyError(
                f"The column {name!r} is complex, which only a response can be. Split it in two."
            )
    return found.columns

"""A matrix and measurements of the user's own."""

from typing import Any, Self

import numpy as np
import pydantic

from ..errors import StudyError
from ..model import LinearModel, Model, broadcast_bounds
from ..readers import matrix_numbers, vector_numbers
from ..settings import REQUIRED, Bound, Number, setting
from .base import Arrays, File, Fit, Inputs, Problem, Sources
from .observations import real, with_errors

_MAX_WHITENED_ENTRIES = 20_000_000


class Linear(Problem):
    """Least squares with your own matrix: |matrix @ weights - data|^2."""

    kind = "linear"
    loaded_from = external = ("matrix", "data", "sigma", "covariance")

    matrix: File | list[list[Number]] = setting(REQUIRED, "the matrix or its file, one row a datum")
    data: File | list[Number] = setting(REQUIRED, "the measurements or their file")
    lower: Bound | list[Bound] = setting(
        0.0, "lower bounds: one for all, or one each; -inf for none"
    )
    upper: Bound | list[Bound] = setting(float("inf"), "upper bounds: one for all, or one each")
    sigma: Number | list[Number] | File | None = setting(
        None, "standard deviations of the data: one for all, one each, or their file"
    )
    covariance: File | list[list[Number]] | None = setting(
        None, "covariance matrix of the data or its file, in place of sigma"
    )
    damping: Number = setting(0.0, "adds damping^2 x |weights|^2 to the cost", ge=0)

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        if self.sigma is not None and self.covariance is not None:
            raise ValueError("sigma and covariance are both given. Keep one of them.")
        return self

    def load(self, sources: Sources) -> Arrays:
        matrix = matrix_numbers(sources.source(self.matrix, "matrix"), "matrix")
        rows, columns = matrix.values.shape
        data = vector_numbers(sources.source(self.data, "data"), "data", rows)
        if len(data.values) != rows:
            fix = (
                "Transpose the matrix"
                if len(data.values) == columns
                else "Give one value for each row, or set header"
            )
            raise StudyError(
                f"{matrix.source.origin} has {rows} rows and {columns} columns, but "
                f"{data.source.origin} has {len(data.values)} values. {fix}."
            )
        is_sparse = not isinstance(matrix.values, np.ndarray)
        if self.covariance is not None and is_sparse and rows * columns > _MAX_WHITENED_ENTRIES:
            raise StudyError("A covariance would make this sparse matrix dense. Use sigma.")
        found = with_errors(sources, [matrix, data], real(data), self.sigma, self.covariance)
        if not self.is_given("lower"):
            sources.notices.append("No weight may go below 0. To allow that, set lower = -inf.")
        kept = real(matrix) if found.keep.all() else real(matrix)[found.keep]
        return {"data": found.values} | _matrix_arrays(kept) | found.error_arrays()

    def build(self, inputs: Inputs) -> Model:
        matrix, data = _weighted(inputs.arrays)
        size = matrix.shape[1]
        if self.damping:
            matrix, data = _damped(matrix, self.damping), np.concatenate([data, np.zeros(size)])
        return LinearModel(matrix, data, *broadcast_bounds(self.lower, self.upper, size))

    def fit(self, inputs: Inputs, weights: np.ndarray) -> Fit:
        plain = {k: array for k, array in inputs.arrays.items() if k.startswith(("matrix", "data"))}
        matrix, data = _weighted(plain)
        return Fit(data, matrix @ weights)


def _matrix_arrays(matrix: Any) -> dict[str, np.ndarray]:
    if isinstance(matrix, np.ndarray):
        return {"matrix": matrix}
    return {
        "matrix_entries": matrix.data,
        "matrix_rows": matrix.indices.astype(np.int64),
        "matrix_column_starts": matrix.indptr.astype(np.int64),
    }


def _weighted(arrays: Arrays) -> tuple[Any, np.ndarray]:
    """The matrix and data, scaled so that the data's errors are independent and of size 1."""
    data, sigma = arrays["data"], arrays.get("sigma", np.ones(len(arrays["data"])))
    if "matrix" in arrays:
        matrix = arrays["matrix"] / sigma[:, np.newaxis] if "sigma" in arrays else arrays["matrix"]
    else:
        import scipy.sparse

        rows, starts = arrays["matrix_rows"], arrays["matrix_column_starts"]
        matrix = scipy.sparse.csc_array(
            (arrays["matrix_entries"] / sigma[rows], rows, starts), (len(data), len(starts) - 1)
        )
    if "covariance_factor" not in arrays:
        return matrix, data / sigma
    from scipy.linalg import solve_triangular

    dense = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
    factor = arrays["covariance_factor"]
    return solve_triangular(factor, dense, lower=True), solve_triangular(factor, data, lower=True)


def _damped(matrix: Any, damping: float) -> Any:
    import scipy.sparse

    rows, columns = matrix.shape
    if isinstance(matrix, np.ndarray) and columns <= max(rows, 512):
        return np.vstack([matrix, damping * np.eye(columns)])
    parts = [scipy.sparse.csc_array(matrix), damping * scipy.sparse.eye_array(columns)]
    return scipy.sparse.vstack(parts, format="csc")

"""A linear least-squares model, in the forms that the solvers work with."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ..jit import kernel
from ..jit.vectors import fma, lane_count, load, splat, store, zeros
from .base import Model
from .gram_form import GramForm, padded
from .least_squares import bounded_least_squares
from .loss import sum_of_squares
from .objective import Objective, compiled_objective

MAX_GRAM_PARAMETERS = 2048
_MAX_REDUCTION_WORK = 1e11  # rows x columns^2, for a sparse matrix
_MAX_WHOLE_PARAMETERS = 48  # up to here, recomputing the cost beats updating a residual
_BLOCK_ENTRIES = 2**22


class ResidualForm(NamedTuple):
    """|Kw - data|^2 + floor in one precision, with K as compressed sparse columns."""

    starts: np.ndarray
    rows: np.ndarray
    entries: np.ndarray
    data: np.ndarray
    floor: float

    @classmethod
    def empty(cls, precision: str) -> "ResidualForm":
        numbers = np.empty(0, precision)
        return cls(np.empty(0, np.uint64), np.empty(0, np.uint32), numbers, numbers, 0.0)


class LinearModel(Model):
    """The cost |matrix @ weights - data|^2. The matrix is an array or a SciPy sparse array."""

    def __init__(self, matrix: Any, data: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        super().__init__(lower, upper, self._full_cost, self._residual)
        self.matrix, self.data = matrix, data
        self.jacobian = matrix
        self.data_scale = sum_of_squares(data)
        self.is_sparse = not isinstance(matrix, np.ndarray)
        self._forms: dict[tuple[str, str], Any] = {}

    def _residual(self, weights: np.ndarray) -> np.ndarray:
        return self.matrix @ weights - self.data

    def _full_cost(self, weights: np.ndarray) -> float:
        return sum_of_squares(self._residual(weights))

    @functools.cached_property
    def prefers_gram(self) -> bool:
        """Whether a move is cheaper through a row of K'K than through a column of K."""
        rows, columns = self.matrix.shape
        if columns > MAX_GRAM_PARAMETERS:
            return False
        if self.is_sparse and rows * columns**2 > _MAX_REDUCTION_WORK:
            return False
        column_entries = self.matrix.nnz / columns if self.is_sparse else rows
        return columns <= max(512, 32 * column_entries)  # vectors make a Gram entry this cheap

    @functools.cached_property
    def reduced(self) -> tuple[np.ndarray, np.ndarray, float]:
        """An equivalent dense system with no more rows than columns, and the cost it leaves out.

        The residual is only rotated (by QR, a block of rows at a time), so it keeps its accuracy,
        unlike the normal equations.
        """
        rows, columns = self.matrix.shape
        matrix = self.matrix.tocsr() if self.is_sparse else self.matrix
        step = max(_BLOCK_ENTRIES // columns, columns)
        system = np.empty((0, columns + 1))
        for first in range(0, rows, step):
            block = matrix[first : first + step]
            block = block.toarray() if self.is_sparse else block
            system = np.vstack([system, np.column_stack([block, self.data[first : first + step]])])
            if len(system) > columns:
                system = np.asarray(np.linalg.qr(system, mode="r"))
        floor = float(system[columns, columns] ** 2) if len(system) > columns else 0.0
        return system[:columns, :columns], system[:columns, columns], floor

    def gram_form(self, precision: str) -> GramForm:
        if ("gram", precision) not in self._forms:
            matrix, data, floor = self.reduced
            arrays = (matrix.T @ matrix, matrix, matrix.T, data)
            gram, rows, columns, padded_data = (padded(array, precision) for array in arrays)
            form = GramForm(gram, rows, columns, padded_data, floor, *self.bounds(precision))
            self._forms["gram", precision] = form
        return self._forms["gram", precision]

    def residual_form(self, precision: str) -> ResidualForm:
        """The form for moves that update a residual; empty where the objective is faster."""
        if self._is_small:
            return ResidualForm.empty(precision)
        if ("residual", precision) not in self._forms:
            import scipy.sparse

            reduce = self.prefers_gram and not self.is_sparse
            matrix, data, floor = self.reduced if reduce else (self.matrix, self.data, 0.0)
            columns = scipy.sparse.csc_array(matrix)
            self._forms["residual", precision] = ResidualForm(
                columns.indptr.astype(np.uint64),
                columns.indices.astype(np.uint32),
                columns.data.astype(precision),
                data.astype(precision),
                floor,
            )
        return self._forms["residual", precision]

    @property
    def _is_small(self) -> bool:
        return self.size <= _MAX_WHOLE_PARAMETERS and self.prefers_gram

    def objective(self, precision: str) -> Objective:
        if not self._is_small:
            return super().objective(precision)
        if ("objective", precision) not in self._forms:
            matrix, data, floor = self.reduced
            table = padded(np.vstack([matrix.T, data]), precision)
            self._forms["objective", precision] = compiled_objective(
                dense_cost, table, np.zeros_like(table[0]), np.array([floor])
            )
        return self._forms["objective", precision]

    def search_cost(self, weights: np.ndarray) -> float:
        if not self._is_small:
            return self.cost(weights)
        cost = dense_cost(weights, *self.objective(weights.dtype.name)[2:])
        return cost if math.isfinite(cost) else math.inf

    @functools.cached_property
    def bounded_solution(self) -> np.ndarray:
        """The least-squares weights within the bounds. Raises if they cannot be reached."""
        weights = np.where(self.lower == self.upper, self.lower, 0.0)
        matrix, data = self.reduced[:2] if self.prefers_gram else (self.matrix, self.data)
        if self.free.size:
            weights[self.free] = bounded_least_squares(
                matrix[:, self.free],
                data - matrix @ weights,
                self.lower[self.free],
                self.upper[self.free],
                is_small=self.prefers_gram,
            )
        return weights


@kernel
def dense_cost(
    weights: np.ndarray, table: np.ndarray, residual: np.ndarray, floor: np.ndarray
) -> float:
    """The table's rows are the matrix's columns, then the data."""
    zero, stride = zeros(table), table.shape[1]
    for first in range(0, stride, lane_count(table)):
        total = splat(-1, zero) * load(table, weights.size * stride + first, zero)
        for parameter in range(weights.size):
            total = fma(
                splat(weights[parameter], zero),
                load(table, parameter * stride + first, zero),
                total,
            )
        store(residual, first, total)
    cost = table.dtype.type(floor[0])
    for datum in range(stride):
        cost += residual[datum] * residual[datum]
    return np.float64(cost)

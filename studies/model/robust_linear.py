"""A linear model under a robust loss. No shortcut through K'K holds, so each call is a product."""

from typing import Any

import numpy as np

from ..jit import kernel
from .base import CompiledModel, Model
from .loss import Loss, lost


def robust_model(
    matrix: Any, data: np.ndarray, loss: Loss, lower: np.ndarray, upper: np.ndarray
) -> Model:
    import scipy.sparse

    rows = scipy.sparse.csr_array(matrix)
    model = CompiledModel(
        lower,
        upper,
        robust_cost,
        lambda weights: matrix @ weights - data,
        table=np.concatenate([data, rows.data])[np.newaxis],
        numbers=np.concatenate(
            [[loss.code, loss.scale, loss.data_size, len(data)], rows.indptr, rows.indices]
        ),
    )
    model.jacobian = matrix
    return model


@kernel
def robust_cost(
    weights: np.ndarray, table: np.ndarray, scratch: np.ndarray, numbers: np.ndarray
) -> float:
    """The table holds the data and then the entries; `numbers` the loss, and where entries lie."""
    code, scale, count, rows = int(numbers[0]), numbers[1], numbers[2], int(numbers[3])
    starts, columns, total = numbers[4:], numbers[5 + rows :], 0.0
    for row in range(rows):
        residual = -table[0, row]
        for entry in range(int(starts[row]), int(starts[row + 1])):
            residual += table[0, rows + entry] * weights[int(columns[entry])]
        total += lost(code if row < count else 0, scale, residual)
    return total

"""A least-squares system laid out for the lane kernel."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..jit import inlined
from ..jit.vectors import VECTOR_BYTES, fma, lane_count, load, splat, store, zeros

_BAND = 32  # rows summed in a register before it is stored; more would leave the cache


class GramForm(NamedTuple):
    """|Kw - data|^2 + floor in one precision. Last dimensions are padded to whole vectors."""

    gram: np.ndarray  # parameter, parameter
    rows: np.ndarray  # datum, parameter
    columns: np.ndarray  # parameter, datum
    data: np.ndarray
    floor: float
    lower: np.ndarray
    upper: np.ndarray


def aligned_zeros(shape: tuple[int, ...], dtype: Any, aligned_at: int = 0) -> np.ndarray:
    """Zeros whose element `aligned_at` starts a cache line, so that no vector straddles two."""
    itemsize = np.dtype(dtype).itemsize
    size = math.prod(shape) * itemsize
    memory = np.zeros(size + VECTOR_BYTES, np.uint8)
    start = -(memory.ctypes.data + aligned_at * itemsize) % VECTOR_BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


def padded(array: np.ndarray, dtype: Any) -> np.ndarray:
    width = VECTOR_BYTES // np.dtype(dtype).itemsize
    *leading, last = array.shape
    result = aligned_zeros((*leading, -(-last // width) * width), dtype)
    result[..., :last] = array
    return result


@inlined
def add_product(matrix: np.ndarray, factors: np.ndarray, total: np.ndarray) -> None:
    """total += factors @ matrix, summed in row order."""
    zero = zeros(matrix)
    count, stride = matrix.shape
    for band in range(0, count, _BAND):
        for first in range(0, stride, lane_count(matrix)):
            part = load(total, first, zero)
            for row in range(band, min(band + _BAND, count)):
                factor = splat(factors[np.uint64(row)], zero)
                part = fma(factor, load(matrix, row * stride + first, zero), part)
            store(total, first, part)


@inlined
def cost_and_gradient(
    form: GramForm, weights: np.ndarray, residual: np.ndarray, gradient: np.ndarray
) -> float:
    """Return the cost, and leave K'(Kw - data) in `gradient`."""
    for datum in range(residual.size):
        residual[datum] = -form.data[datum]
    for parameter in range(gradient.size):
        gradient[parameter] = 0
    add_product(form.columns, weights, residual)
    add_product(form.rows, residual, gradient)
    cost = residual.dtype.type(form.floor)
    for datum in range(form.rows.shape[0]):
        cost += residual[datum] * residual[datum]
    return cost

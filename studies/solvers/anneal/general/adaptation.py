"""What a walk learns as it goes: step widths, and the shape of the region that it visits."""

import math

import numpy as np

from ....jit import helper, inlined
from .walker import Shape, Steps

_TRIES = 16  # between two changes of a width
_WANTED_ACCEPTANCE = 0.4
_MEMORY = 0.7  # the old covariance's share in the new one


@inlined
def adapt_width(steps: Steps, slot: int, accepted: bool) -> None:
    """Widen a step that is mostly accepted, and narrow the others (after Corana et al. 1987)."""
    steps.tried[slot] += 1
    steps.accepted[slot] += accepted
    if steps.tried[slot] == _TRIES:
        factor = math.exp(2 * (steps.accepted[slot] / _TRIES - _WANTED_ACCEPTANCE))
        steps.widths[slot] = min(steps.widths[slot] * factor, steps.largest[slot])
        steps.tried[slot] = steps.accepted[slot] = 0


@helper
def observe(shape: Shape, weights: np.ndarray, free: np.ndarray) -> bool:
    """Add the weights to the running covariance (after Vanderbilt and Louis 1984).

    The sums are kept in the coordinates of the present basis, where the covariance is near 1.
    In the weights' own coordinates its condition number would pass what float64 can hold.
    Returns True if the basis may have changed.
    """
    size, whitened = free.size, shape.whitened
    if shape.sums[size] == 0:
        for row in range(size):
            shape.origin[row] = weights[free[row]]
    for row in range(size):
        whitened[row] = weights[free[row]] - shape.origin[row]
    for row in range(size):
        value = whitened[row] = whitened[row] / shape.basis[row, row]
        shape.sums[row] += value
        line, products = shape.basis[row], shape.products[row]
        for later in range(np.uint64(row + 1), np.uint64(size)):  # unsigned: no test for wraparound
            whitened[later] -= value * line[later]
        for column in range(np.uint64(row + 1)):
            products[column] += value * whitened[column]
    shape.sums[size] += 1
    if shape.sums[size] >= 6 * size + 20:
        if _factor_covariance(shape, size):
            _rebase(shape, size)
        shape.sums[:] = 0
        shape.products[:] = 0
    return bool(shape.sums[size] == 0)


@inlined
def _factor_covariance(shape: Shape, size: int) -> bool:
    """Turn `products` into the Cholesky factor of the old and new covariance, mixed."""
    matrix, count, spread = shape.products, shape.sums[size], 0.0
    for row in range(size):
        for column in range(row + 1):
            matrix[row, column] -= shape.sums[row] * shape.sums[column] / count
        spread += matrix[row, row] / size
    if not 0 < spread < math.inf:
        return False
    for row in range(size):
        for column in range(row + 1):
            entry = (1 - _MEMORY) * matrix[row, column] / spread + _MEMORY * (row == column)
            for earlier in range(column):
                entry -= matrix[row, earlier] * matrix[column, earlier]
            matrix[row, column] = (
                math.sqrt(entry) if row == column else entry / matrix[column, column]
            )
    return True


@inlined
def _rebase(shape: Shape, size: int) -> None:
    """Multiply L by that factor, in place."""
    for column in range(size):
        for row in range(column, size):
            shape.basis[column, row] *= shape.products[column, column]
        for later in range(column + 1, size):
            for row in range(later, size):
                shape.basis[column, row] += shape.products[later, column] * shape.basis[later, row]

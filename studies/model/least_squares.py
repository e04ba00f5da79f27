"""Linear least squares within bounds, in any units, with the optimum checked.

SciPy's solvers can report success far from the minimum. Here an active-set method has the last
word: it ends only where no free weight, and no weight that would leave its bound, can lower the
cost (the conditions of Karush, Kuhn and Tucker).
"""

from typing import Any

import numpy as np

_EPSILON = float(np.finfo(float).eps)
_GAIN = 1e-10  # a smaller share of the cost is not worth a step
_DOUBTFUL_GAIN = 1e-6  # a larger one, if no step can realise it, fails the run


class NotOptimal(ArithmeticError):
    def __init__(self, reason: str) -> None:
        super().__init__(
            f"the least-squares optimum was not reached: {reason}. The matrix is too "
            "ill-conditioned; add damping, or centre its columns"
        )


def column_scales(matrix: Any) -> np.ndarray:
    """For each column, a power of two that brings its largest entry near 1."""
    largest = abs(matrix).max(axis=0)
    largest = largest if isinstance(largest, np.ndarray) else largest.toarray().ravel()
    return np.ldexp(1.0, -np.frexp(largest)[1].clip(-1000, 1000))


def bounded_least_squares(
    matrix: Any, data: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, is_small: bool
) -> np.ndarray:
    scales, unit = column_scales(matrix), column_scales(data[:, np.newaxis])[0]
    scaled = matrix * scales if isinstance(matrix, np.ndarray) else (matrix * scales).tocsc()
    with np.errstate(all="ignore"):
        data, low, high = data * unit, lower / scales * unit, upper / scales * unit
        start = np.zeros(len(scales))
        if is_small:
            from scipy.optimize import lsq_linear

            limits = {"tol": 1e-30, "max_iter": 10 * len(scales)}
            start = np.nan_to_num(lsq_linear(scaled, data, (low, high), "bvls", **limits).x)
        search = _ActiveSet(scaled, data, low, high, is_small)
        return np.clip(search.minimum(np.clip(start, low, high)) * scales / unit, lower, upper)


class _ActiveSet:
    def __init__(
        self, matrix: Any, data: np.ndarray, low: np.ndarray, high: np.ndarray, is_small: bool
    ) -> None:
        self._matrix, self._data, self._low, self._high = matrix, data, low, high
        self._factorises = is_small

    def minimum(self, weights: np.ndarray) -> np.ndarray:
        matrix, releases = self._matrix, True
        for _ in range(steps := 200 + 20 * len(weights)):
            residual = self._data - matrix @ weights
            pull = matrix.T @ residual
            may_rise, may_fall = weights < self._high, weights > self._low
            is_free = may_rise & may_fall
            if releases:
                is_free |= (may_rise & (pull > 0)) | (may_fall & (pull < 0))
            step = np.zeros(len(weights))
            while is_free.any():  # until no released weight would only push into its bound
                step[is_free] = self._unbounded(matrix[:, is_free], residual)
                is_blocked = np.where(step > 0, ~may_rise, (step < 0) & ~may_fall)
                if not is_blocked.any():
                    break
                is_free, step = is_free & ~is_blocked, 0 * step
            gain, cost = np.sum((matrix @ step) ** 2), residual @ residual
            rounding = np.sum((8 * _EPSILON * (abs(matrix) @ abs(weights) + abs(self._data))) ** 2)
            if not np.isfinite(gain + cost):
                raise NotOptimal("its arithmetic overflows")
            moved = (
                self._advance(weights, step, residual) if gain > _GAIN * cost + rounding else None
            )
            if moved is not None:
                weights, releases = moved, False
            elif not releases:
                releases = True
            elif gain <= _DOUBTFUL_GAIN * cost + 100 * rounding:
                return weights
            else:
                raise NotOptimal(f"the cost could fall by {gain / cost:.1%}, but no step lowers it")
        raise NotOptimal(f"it is still falling after {steps:,} steps")

    def _advance(
        self, weights: np.ndarray, step: np.ndarray, residual: np.ndarray
    ) -> np.ndarray | None:
        """The longest share of a step, bent along the bounds, that helps; or the first bound."""
        target = np.where(step > 0, self._high, self._low)
        room = np.where(step != 0, (target - weights) / step, np.inf)
        first = room[room > 0].min(initial=1.0)
        for share in [*(2.0**-k for k in range(40) if 2.0**-k > first), first]:
            moved = np.where(room <= share, target, weights + share * step)
            change = self._matrix @ (moved - weights)
            if change @ (2 * residual - change) > 0 or (share == first < 1e-9):
                return np.clip(moved, self._low, self._high)
        return None

    def _unbounded(self, matrix: Any, residual: np.ndarray) -> np.ndarray:
        from scipy import linalg
        from scipy.sparse.linalg import lsmr

        if not self._factorises:
            most = min(2 * matrix.shape[1], 2000) + 100
            step, ending = lsmr(matrix, residual, atol=1e-15, btol=1e-15, conlim=0, maxiter=most)[
                :2
            ]
            if ending in (0, 1, 2, 4, 5):
                return step
            self._factorises = True
        if isinstance(matrix, np.ndarray):
            return linalg.lstsq(matrix, residual, cond=4 * _EPSILON, check_finite=False)[0]
        return _sparse_solution(matrix, residual)


def _sparse_solution(matrix: Any, data: np.ndarray) -> np.ndarray:
    """By the augmented system (Björck 1967), which spares the condition number its squaring.

    A trace of damping lets dependent columns through, and a few refinements take it out again.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    (rows, columns), small = matrix.shape, 1e-12
    blocks = [
        [small * sparse.eye_array(rows), matrix],
        [matrix.T, -small * sparse.eye_array(columns)],
    ]
    try:
        factors = splu(sparse.block_array(blocks, format="csc"))
    except (RuntimeError, MemoryError) as error:
        raise NotOptimal(f"its factorisation failed ({error})") from None
    unknowns = np.zeros(rows + columns)
    for _ in range(5):
        left, step = unknowns[:rows], unknowns[rows:]
        unknowns += factors.solve(np.r_[data - small * left - matrix @ step, -(matrix.T @ left)])
    return unknowns[rows:]

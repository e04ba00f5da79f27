"""Observed values with their errors, and from a prediction to its residuals."""

import functools
from typing import Any

import numpy as np


def unmasked(returned: Any, remarks: set[str]) -> np.ndarray:
    """What a user's function returned, as an array with NaN for each masked value."""
    if type(returned) is np.ndarray:
        return returned
    if isinstance(returned, list | tuple) and np.ma.MaskedArray in map(type, returned):
        returned = np.ma.stack(returned)
    if not np.ma.is_masked(returned):
        return np.asarray(returned)
    remarks.add("the function returned masked values, which count as NaN")
    return np.where(returned.mask, np.nan, returned.data)


class Data:
    """Residuals run row by row, and a complex value gives its real and then its imaginary part.

    `keep` marks, among a file's rows, those that are left after `drop_missing`.
    """

    def __init__(
        self,
        values: np.ndarray,
        sigma: np.ndarray | None = None,
        factor: np.ndarray | None = None,
        keep: np.ndarray | None = None,
    ) -> None:
        self.values, self.factor, self.keep = values, factor, keep
        self.is_complex = values.dtype.kind == "c"
        self.observed = np.ascontiguousarray(values).ravel().view(float)
        self.size, self.rows = self.observed.size, len(values)
        self.width = self.size // self.rows
        self.sigma = None if sigma is None else np.repeat(sigma.ravel(), 1 + self.is_complex)
        self.weights = np.ones(self.size) if self.sigma is None else 1 / self.sigma
        self._is_simple = self.width == 1

    @functools.cached_property
    def _whitening(self) -> np.ndarray:
        from scipy.linalg import solve_triangular

        return solve_triangular(self.factor, np.eye(self.size), lower=True)

    def whitened(self, differences: np.ndarray) -> np.ndarray:
        if self.factor is not None:
            return self._whitening @ differences
        return differences if self.sigma is None else differences * self.weights

    def predicted(self, residuals: np.ndarray) -> np.ndarray:
        """The inverse of `residuals`, as flat real numbers."""
        whitened = residuals[: self.size]
        return self.observed + (
            whitened / self.weights if self.factor is None else self.factor @ whitened
        )

    def residuals(self, returned: Any, remarks: set[str], precision: Any) -> np.ndarray:
        flat = returned if type(returned) is np.ndarray else unmasked(returned, remarks)
        if not self._is_simple or flat.size != self.size or flat.dtype.kind not in "fiub":
            flat = self._arranged(
                flat,
                is_columns=isinstance(returned, tuple | list)
                and len(returned) == self.values[0].size,
            )
        return self.whitened(flat.ravel() - self.observed.astype(precision, copy=False))

    def _arranged(self, array: np.ndarray, *, is_columns: bool) -> np.ndarray:
        """A sequence with one array for each response, or an array shaped as the data."""
        given = f"{' x '.join(map(str, array.shape)) or 1} of type {array.dtype}"
        array = array.T if is_columns else array
        if self.keep is not None and array.ndim and len(array) == len(self.keep):
            array = array[self.keep]
        is_complex = array.dtype.kind == "c"
        fits = array.shape[:1] == (self.rows,) and array.size * (1 + is_complex) == self.size
        if (
            not fits
            or array.dtype.kind not in "fiubc"
            or (is_complex and not self.is_complex and self.width != 2)
        ):
            raise ValueError(
                f"the function must return {' x '.join(map(str, self.values.shape))} "
                f"{'complex' if self.is_complex else 'real'} numbers, one for each datum, "
                f"but returned {given}"
            )
        return np.ascontiguousarray(array, complex).view(float) if is_complex else array

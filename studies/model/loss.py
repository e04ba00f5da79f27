"""How residuals add up to a cost. Each loss is twice SciPy's, so that squares is as usual."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np

from ..jit import inlined, kernel

LossName = Literal["squares", "absolute", "huber", "soft_l1", "cauchy"]
_SQUARES, _ABSOLUTE, _HUBER, _SOFT_L1, _CAUCHY = range(5)


def sum_of_squares(residual: np.ndarray) -> float:
    """In the residual's own precision, and in an order that no thread count changes."""
    with np.errstate(over="ignore"):
        return float(np.add.reduce(residual * residual))


@inlined
def lost(code: int, scale: float, residual: float) -> float:
    size = abs(residual)
    if code == _ABSOLUTE:
        return size
    if code == _HUBER and size > scale:
        return scale * (2 * size - scale)
    if code == _SOFT_L1:
        return 2 * size * (size / (math.hypot(1, size / scale) + 1))
    if code == _CAUCHY:
        return scale * scale * math.log1p((size / scale) ** 2)
    return size * size


@kernel
def _replace_by_losses(code: int, scale: float, count: int, residuals: np.ndarray) -> None:
    for at in range(residuals.size):
        residuals[at] = lost(code if at < count else _SQUARES, scale, residuals[at])


class Loss(NamedTuple):
    """It applies to the first `data_size` residuals, the data's. Those of penalties are squared."""

    name: LossName = "squares"
    scale: float = 1.0
    data_size: int = 2**62

    @property
    def code(self) -> int:
        return get_args(LossName).index(self.name)

    @property
    def is_robust(self) -> bool:
        return self.name != "squares"

    def each(self, residuals: np.ndarray) -> np.ndarray:
        losses = np.array(residuals, float)
        _replace_by_losses(self.code, self.scale, self.data_size, losses)
        return losses

    def total(self, residuals: np.ndarray) -> float:
        if self.name == "squares":
            return sum_of_squares(residuals)
        return float(self.each(residuals).sum())

    def roots(self, residuals: np.ndarray) -> np.ndarray:
        """Residuals whose squares add up to the cost."""
        return (
            np.copysign(np.sqrt(self.each(residuals)), residuals) if self.is_robust else residuals
        )

    def slopes(self, residuals: np.ndarray, rounding: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The first two derivatives by the squared residual. `rounding` blunts a corner."""
        first, second = np.ones(len(residuals)), np.zeros(len(residuals))
        squares, data = residuals[: self.data_size] ** 2, slice(self.data_size)
        ratio = squares / self.scale**2
        if self.name == "absolute":
            first[data] = 0.5 / np.sqrt(squares + rounding**2)
            second[data] = -first[data] / (2 * (squares + rounding**2))
        elif self.name == "huber":
            first[data] = 1 / np.sqrt(np.maximum(ratio, 1))
            second[data] = -(ratio > 1).astype(float) * first[data] ** 3 / (2 * self.scale**2)
        elif self.name == "soft_l1":
            first[data] = 1 / np.sqrt(1 + ratio)
            second[data] = -(first[data] ** 3) / (2 * self.scale**2)
        elif self.name == "cauchy":
            first[data] = 1 / (1 + ratio)
            second[data] = -(first[data] ** 2) / self.scale**2
        return first, second

    def for_scipy(self, unit: float, rounding: float) -> str | Callable[[np.ndarray], np.ndarray]:
        """As `least_squares` takes it, for residuals that are divided by `unit`."""

        def loss(squares: np.ndarray) -> np.ndarray:
            sizes = np.sqrt(squares) * unit
            first, second = self.slopes(sizes, rounding)
            sizes[: self.data_size] = np.hypot(sizes[: self.data_size], rounding)
            # Where a loss has no curvature of its own, reweighting takes surer steps than Newton.
            is_curved = self.name in ("absolute", "soft_l1")
            return np.array([self.each(sizes) / unit**2, first, second * unit**2 * is_curved])

        return loss if self.is_robust else "linear"

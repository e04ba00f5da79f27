import numpy as np


# With numba's @njit on this function, no call passes through Python.
def forward(weights: np.ndarray, ripple: float, period: float) -> float:
    """A bowl with ripples: many local minima, and the lowest, 0, at the origin."""
    return np.sum(weights**2 + ripple * (1 - np.cos(2 * np.pi * weights / period)))

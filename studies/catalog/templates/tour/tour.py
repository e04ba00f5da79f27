"""A state is the order of the cities. Without @njit, all of this runs as plain Python."""

import numpy as np
from numba import njit


def first(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return rng.permutation(len(x))


@njit
def distance(one: int, other: int, x: np.ndarray, y: np.ndarray) -> float:
    return np.sqrt((x[one] - x[other]) ** 2 + (y[one] - y[other]) ** 2)


@njit
def length(tour: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    total = 0.0
    for at in range(len(tour)):
        total += distance(tour[at - 1], tour[at], x, y)
    return total


@njit
def reverse(tour: np.ndarray, rng: np.random.Generator, x: np.ndarray, y: np.ndarray) -> float:
    """Reverse a stretch of the tour (2-opt), and return the change in length."""
    # In numba, rng.random is far quicker than rng.integers. The first city stays where it is.
    i, j = 1 + int(rng.random() * (len(tour) - 1)), 1 + int(rng.random() * (len(tour) - 1))
    i, j = min(i, j), max(i, j)
    before, after = tour[i - 1], tour[(j + 1) % len(tour)]
    removed = distance(before, tour[i], x, y) + distance(tour[j], after, x, y)
    added = distance(before, tour[j], x, y) + distance(tour[i], after, x, y)
    while i < j:
        tour[i], tour[j] = tour[j], tour[i]
        i, j = i + 1, j - 1
    return added - removed

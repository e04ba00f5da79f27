"""A BBOB function as a lehr model."""

import functools

import cocoex
import numpy as np


@functools.cache
def _function(number: int, size: int, instance: int) -> tuple[cocoex.BareProblem, float]:
    function = cocoex.BareProblem("bbob", number, size, instance)
    return function, function.best_value()


def gap(weights: np.ndarray, number: int, instance: int) -> float:
    """How far the function's value lies above its minimum."""
    function, minimum = _function(number, len(weights), instance)
    return function(weights) - minimum

"""A model's answer at a fixed point. It shows an edit of an external program, as no source does."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .loaded import LoadedStudy, Position

_MOST_PROBES = 16  # an arbitrary limit
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2  # its multiples avoid the bounds, the centre and each other
_SAME_COST = 1e-5  # as a share. It allows for a program that prints six digits


class Probe(NamedTuple):
    """A request for the cost of one problem at its fixed point."""

    problem: Position


class Probed(NamedTuple):
    cost: float
    seconds: float


def probes(loaded: LoadedStudy) -> list[Probe]:
    """One for each value of each factor of the problem, if its model has a private folder."""
    wanted = (
        Probe(position)
        for position in _one_factor_at_a_time(loaded)
        if loaded.has_private_folder(position)
    )
    return list(itertools.islice(wanted, _MOST_PROBES))


def _one_factor_at_a_time(loaded: LoadedStudy) -> Iterator[Position]:
    counts = [len(loaded.study.factors[name]) for name in loaded.study.problem_factors]
    first = (0,) * len(counts)
    yield first
    for at in range(1, max(counts, default=0)):
        for axis in (axis for axis, count in enumerate(counts) if at < count):
            yield (*first[:axis], at, *first[axis + 1 :])


def probe(loaded: LoadedStudy, request: Probe) -> Probed:
    model = loaded.model(request.problem)
    fractions = np.arange(1, model.size + 1) * _GOLDEN_RATIO % 1
    if model.is_bounded:
        point = model.point(fractions)
    else:
        point = np.clip(
            fractions.round() if model.discrete else fractions, model.lower, model.upper
        )
    with loaded.surroundings(request.problem):
        started = time.monotonic()
        return Probed(model.cost(model.feasible(point)), time.monotonic() - started)


def answers_differ(first: dict[str, float], second: dict[str, float]) -> bool:
    """Whether two launches' probes, by problem, show different models."""
    return any(
        not math.isclose(first[name], second[name], rel_tol=_SAME_COST)
        for name in first.keys() & second.keys()
    )

"""The members of a group, as coordinates along its dimension."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..values import labels, text_of
from .study import Study


def member_coordinates(study: Study) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each member's name and group, and its value for each of the group's labels.

    Where a label does not set it, that is the study's fixed value, or else NaN or empty text.
    """
    fixed = study.solver | study.problem | study.problem.get("arguments", {})
    fixed["solver"] = study.solver.get("kind")
    for group, tables in study.groups.items():
        for name in study.members(group):
            values = [tables[label].get(name, fixed.get(name)) for label in study.factors[group]]
            yield name, group, _coordinate(values)


def _coordinate(values: list[Any]) -> np.ndarray:
    if None not in values:
        return labels(values)
    if all(isinstance(value, int | float | None) for value in values):
        return np.array([np.nan if value is None else value for value in values], float)
    return np.array(["" if value is None else text_of(value) for value in values], object)

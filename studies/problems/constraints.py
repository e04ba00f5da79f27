"""`constraints`: comparisons in the formula language, as a region of the parameters."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import StudyError, suggestion
from ..model import Region
from .expression import FUNCTIONS, element, margins
from .parameters import Parameters


def margin_sources(
    constraints: Sequence[str], parameters: Parameters, arguments: Mapping[str, Any]
) -> list[tuple[str, str]]:
    """Each constraint's text, once for each margin, with that margin's source code."""
    numbers = {"pi": math.pi} | {k: v for k, v in arguments.items() if isinstance(v, int | float)}
    found = [
        (text, f"(values[{high}] - values[{low}])") for text, low, high in parameters.orderings
    ]
    for text in constraints:
        sizes: set[int] = (
            set()
        )  # of the arrays that are named whole, and so meant element by element
        place = functools.partial(_place, text, parameters, numbers, sizes)
        found += [(text, source) for source in margins(text, functools.partial(place, 0))]
        if len(sizes) > 1:
            raise StudyError(
                f"The constraint {text!r} mixes arrays of different sizes. Name their elements."
            )
        for at in range(1, max(sizes, default=0)):
            found += [(text, source) for source in margins(text, functools.partial(place, at))]
    return found


def _place(
    text: str,
    parameters: Parameters,
    numbers: Mapping[str, float],
    sizes: set[int],
    at: int,
    name: str,
    index: int | None,
) -> str:
    slot = parameters.slots.get(name)
    if slot is None and name not in numbers:
        raise StudyError(
            f"The constraint {text!r} uses {name!r}, which is no parameter. "
            f"{suggestion(name, parameters.slots)}"
        )
    if slot is not None and name == "pi":
        raise StudyError("'pi' is both a parameter and the constant. Rename the parameter.")
    if slot is None and index is None:
        return f"number({numbers[name] + 0.0!r})".replace("inf", "np.inf").replace("nan", "np.nan")
    if slot is not None and slot.size and index is None:
        sizes.add(slot.size)
        index = at
    return element(name, slot, index)


def region_of(parameters: Parameters, sources: Sequence[tuple[str, str]]) -> Region | None:
    if not sources:
        return None
    texts, codes = zip(*sources, strict=True)
    listed = eval(
        f"lambda values: [{', '.join(codes)}]", {"np": np, "number": np.float64} | FUNCTIONS
    )

    def margins_of(values: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return np.array(listed(values))
        except (ValueError, OverflowError):  # from math's functions, where NumPy's give NaN
            return np.full(len(codes), np.nan)

    return Region(parameters.space, texts, margins_of)

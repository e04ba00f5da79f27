"""Factors: their values, the ranges that generate them, and their labels in the dataset."""

import json
import math
import os
from collections.abc import Container, Iterable, Mapping
from decimal import Decimal
from typing import Any, Literal

import numpy as np

from .errors import StudyError
from .settings import REQUIRED, Count, Number, Settings, setting, shown

MAX_CELLS = 1_000_000


def as_typed(number: float) -> float:
    """The short decimal that a number misses only by rounding: 0.1 + 0.2 becomes 0.3."""
    short = float(f"{number:.12g}") + 0.0
    return short if abs(short - number) <= 4 * math.ulp(number) else number


def plain(value: Any, name: str) -> Any:
    """A value from Python or TOML as the numbers, text, lists and tables that JSON holds."""
    if isinstance(value, np.floating) and value.itemsize < 8:
        value = float(str(value))
    if hasattr(value, "tolist"):
        return plain(list(value) if np.ndim(value) else value.tolist(), name)
    if isinstance(value, float):
        return as_typed(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, list | tuple | range):
        return [plain(item, name) for item in value]
    if isinstance(value, Mapping):
        return {str(key): plain(item, str(key)) for key, item in value.items()}
    if value is None or isinstance(value, int | str):
        return value
    raise StudyError(
        f"{name} cannot be a {type(value).__name__}. Use numbers, text, true or false, or lists."
    )


def identity(value: Any) -> str:
    """Text that is equal for equal values. 1 and 1.0 are equal; 1 and true are not."""
    return json.dumps(_without_point(value), sort_keys=True, ensure_ascii=False)


def _without_point(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if isinstance(value, list):
        return [_without_point(item) for item in value]
    if isinstance(value, dict):
        return {key: _without_point(item) for key, item in value.items()}
    return value


class Range(Settings):
    """Evenly spaced values, ends included."""

    kind = "a range"
    can_be_factors = False

    start: Number = setting(REQUIRED, "the first value")
    stop: Number = setting(REQUIRED, "the last value")
    count: Count = setting(REQUIRED, "how many values", ge=2, le=MAX_CELLS)
    scale: Literal["linear", "log"] = setting("linear", "the spacing")

    def values(self) -> list[int | float]:
        start, stop, steps = Decimal(repr(self.start)), Decimal(repr(self.stop)), self.count - 1
        if self.scale == "linear":
            exact = [(start * (steps - step) + stop * step) / steps for step in range(self.count)]
        elif start * stop > 0:
            exact = [start * (stop / start) ** (Decimal(k) / steps) for k in range(self.count)]
        else:
            raise StudyError("a log range cannot reach or cross 0. Move its start or its stop.")
        values = [self.start, *(float(f"{value:.12g}") for value in exact[1:-1]), self.stop]
        whole = [_without_point(value) for value in values]
        return whole if all(isinstance(value, int) for value in whole) else list(values)


def factor_values(name: str, given: Any) -> list[Any]:
    """The values of a factor given as a list or a range."""
    if isinstance(given, dict):
        if name in ("problem", "solver") and given:
            raise StudyError(f"A factor is named by its setting alone. Leave out `{name}.`")
        if "step" in given:
            raise StudyError(f"Factor {name}: a range has no step. Give count, ends included.")
        try:
            given = Range.checked(given).values()
        except StudyError as error:
            raise StudyError(f"Factor {name}: {error}") from None
    if not isinstance(given, list):
        raise StudyError(
            f"Factor {name} needs a list of values, such as [{shown(given)}], or a range."
        )
    if not given:
        raise StudyError(f"Factor {name} has no values. Give it at least one, or remove it.")
    seen = set()
    for value in given:
        if value != value:
            raise StudyError(f"Factor {name} has a NaN, which cannot label a cell. Remove it.")
        if text_of(value) in seen:
            raise StudyError(f"Factor {name} repeats the value {shown(value)}. List it once.")
        seen.add(text_of(value))
    return given


def labels(values: list[Any]) -> np.ndarray:
    """A factor's coordinate: numbers or flags if all its values are, and otherwise text."""
    kinds = {type(value) for value in values}
    if kinds == {bool}:
        return np.array(values)
    if kinds == {int} and all(abs(value) < 2**63 for value in values):
        return np.array(values, np.int64)
    if kinds <= {int, float}:
        return np.array(values, np.float64)
    return np.array([text_of(value) for value in values], object)


def clash_names(factors: Iterable[Any], variables: Container[Any]) -> dict[Any, str]:
    """New names for the factors that a derived dataset or table has a variable for."""
    return {name: f"{name}_factor" for name in factors if name in variables}


def text_of(value: Any) -> str:
    """A value as a label, and as `--where` takes it."""
    return value if isinstance(value, str) else identity(value)

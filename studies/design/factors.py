"""The values of a factor, from a list or a range."""

import glob
from collections.abc import Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any, Literal

from ..errors import StudyError
from ..settings import REQUIRED, Count, Number, Settings, setting, shown
from ..values import text_of, without_point

MAX_CELLS = 1_000_000


class Range(Settings):
    """Evenly spaced values, ends included."""

    kind = "a range"
    can_be_factors = False

    start: Number = setting(REQUIRED, "the first value")
    stop: Number = setting(REQUIRED, "the last value")
    count: Count = setting(REQUIRED, "how many values", ge=2, le=MAX_CELLS)
    scale: Literal["linear", "log"] = setting("linear", "the spacing")

    def values(self, given: Mapping[str, Any]) -> list[int | float]:
        """Integers if both ends were written as integers and every value is whole."""
        start, stop = Decimal(repr(given["start"])), Decimal(repr(given["stop"]))
        steps = self.count - 1
        are_integers = isinstance(given["start"], int) and isinstance(given["stop"], int)
        if self.scale == "linear":
            stride, rest = divmod(given["stop"] - given["start"], steps)
            if are_integers and not rest:
                return [given["start"] + stride * step for step in range(self.count)]
            exact = [(start * (steps - step) + stop * step) / steps for step in range(self.count)]
        elif start * stop > 0:
            exact = [start * (stop / start) ** (Decimal(k) / steps) for k in range(self.count)]
        else:
            raise StudyError("a log range cannot reach or cross 0. Move its start or its stop.")
        values = [self.start, *(float(f"{value:.12g}") for value in exact[1:-1]), self.stop]
        whole = [without_point(value) for value in values]
        return whole if are_integers and all(isinstance(v, int) for v in whole) else list(values)


Group = dict[str, dict[str, Any]]  # for each label, the settings that it stands for


def is_group(given: Any) -> bool:
    return (
        isinstance(given, Mapping)
        and bool(given)
        and all(isinstance(v, Mapping) for v in given.values())
    )


def matching_files(name: str, given: Mapping[str, Any], folder: Path) -> list[str] | Group:
    """The files of a pattern. With keys on how to read them, each file labels its own table."""
    pattern, keys = given["files"], {k: v for k, v in given.items() if k != "files"}
    if not isinstance(pattern, str):
        raise StudyError(f'Factor {name}: files must be a pattern, such as "sites/*.csv".')
    found = glob.glob(str(Path(pattern).expanduser()), root_dir=folder, recursive=True)  # noqa: PTH207
    files = sorted(file for file in found if (folder / file).is_file())
    if not files:
        raise StudyError(
            f"Factor {name}: no file in {folder} matches {pattern!r}. Check the pattern."
        )
    return {file: {name: {"file": file, **keys}} for file in files} if keys else files


def factor_values(name: str, given: Any) -> list[Any]:
    """The values of a factor given as a list or a range."""
    if isinstance(given, dict):
        if name in ("problem", "solver") and given:
            raise StudyError(f"A factor is named by its setting alone. Leave out `{name}.`")
        if "step" in given:
            raise StudyError(f"Factor {name}: a range has no step. Give count, ends included.")
        try:
            given = Range.checked(given).values(given)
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

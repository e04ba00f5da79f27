"""The layout of a study file: its TOML, the keys at its top, and its three tables."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

from ...hints import hint
from ..errors import StudyError, suggestion
from ..problems import PROBLEMS
from ..readers import read_text
from ..settings import Count, Number, Settings, setting, shown
from ..solvers import SOLVERS

TABLES = ("problem", "solver", "factors")


class Design(Settings):
    """The keys at the top of a study file."""

    kind = "A study"
    can_be_factors = False

    seed: Count = setting(0, "decides every random number", ge=0)
    replicates: Count = setting(1, "runs of each cell", ge=1)
    record: Literal["full", "scalars", "final"] = setting(
        "full", "scalars leaves out trace_weights; final leaves out every trace"
    )
    timeout: Number | None = setting(None, "a run that takes more seconds than this fails", gt=0)


def read_study_file(path: Path) -> dict[str, Any]:
    try:
        fields = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise StudyError(
            f"{path} is not valid TOML: {error}. Mend that line; {hint('init')} writes an example."
        ) from None
    if not fields:
        raise StudyError(f"{path} describes no study. {hint('init')} writes one to start from.")
    return fields


def check_top_keys(keys: Iterable[str]) -> None:
    """Refuse a key that does not belong at the top of a study, and say where it does."""
    allowed = [*Design.model_fields, *TABLES]
    for key in keys:
        if key in allowed:
            continue
        for table, registry in (("solver", SOLVERS), ("problem", PROBLEMS)):
            if any(key in settings.model_fields for settings in registry.values()):
                raise StudyError(f"{key} is a {table} setting. Move it to [{table}] or [factors].")
        raise StudyError(f"A study has no key {key!r}. {suggestion(key, allowed)}")


def as_table(name: str, given: Any) -> dict[str, Any]:
    """A copy of one of `TABLES`. For a problem or a solver, its kind alone will do."""
    if isinstance(given, str) and name != "factors":
        return {"kind": given}
    if given is not None and not isinstance(given, Mapping):
        raise StudyError(f"{name} cannot be {shown(given)}. It must be a table: [{name}].")
    table = dict(given or {})
    # TOML puts a key into the table above it, which is easy to overlook. In [factors], a list or
    # a range may be meant for a function's argument of that name.
    for key in sorted(table.keys() & Design.model_fields.keys()):
        if name != "factors" or isinstance(table[key], int | float | str):
            raise StudyError(f"{key} stands in [{name}]. Move it to the top, above every table.")
    return table


def known_kind(what: str, kind: Any, registry: Mapping[str, Any]) -> str:
    """The kind, if the registry has it. `what` is "problem" or "solver"."""
    if not isinstance(kind, str) or kind not in registry:
        raise StudyError(f"There is no {what} {shown(kind)}. {suggestion(str(kind), registry)}")
    return kind

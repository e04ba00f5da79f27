"""A problem's arrays for rows that it was not fitted to, so that its model can predict them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import StudyError, suggestion
from ..readers import Source, read_table
from ..values import text_of
from .base import Arrays, Sources
from .inverse import Inverse
from .observations import PER, from_table

_ORIGIN = "the table of new inputs"


def new_rows(
    problem: Inverse, fitted: Arrays, given: Any, sources: Sources
) -> tuple[dict[str, np.ndarray], Arrays]:
    """The columns as they were read, and the arrays to build a model from.

    `given` is a mapping or a data frame. It may leave out a column that had one value in the fit.
    """
    known = problem.input_columns(fitted)
    known |= {name: fitted[PER + name] for name in problem.per_columns() if name not in known}
    table = read_table(Source.of(_broadcast(given), _ORIGIN), None)
    lacking = [name for name in known if not table.matches(name)]
    for name in lacking:
        if (known[name] != known[name][0]).any():
            hint = suggestion(name, table.names) if len(lacking) < len(table.names) else ""
            raise StudyError(f"The model needs the column {name!r} too. Add it. {hint}".strip())
        sources.notices.append(f"{name} is taken as {known[name][0]}, as in all the fitted rows.")
    if len(lacking) == len(known):
        raise StudyError(f"The model uses none of these columns. Give: {', '.join(known)}.")
    present = [name for name in problem.input_columns(fitted) if name not in lacking]
    per = [name for name in problem.per_columns() if name not in lacking]
    found = from_table(sources, table, [], present, None, None, per=per)
    rows = len(found.values)
    columns = {name: np.repeat(known[name][:1], rows) for name in known}
    for name in present:
        columns[name] = found.real_column(name)
        if columns[name].dtype.kind != known[name].dtype.kind:
            kind = {"U": "text", "M": "dates"}.get(known[name].dtype.kind, "numbers")
            raise StudyError(f"In the fit, the column {name!r} held {kind}. Give it such.")

    arrays = problem.with_inputs(fitted, columns, rows)
    for name in problem.per_columns():
        labels = found.labels.get(PER + name, np.repeat(fitted[PER + name][:1], rows))
        for label in sorted(set(labels.tolist()) - set(fitted[PER + name].tolist())):
            raise StudyError(
                f"The fit has no {name} = {text_of(label)}, and so no parameters for it. "
                f"{suggestion(label, np.unique(fitted[PER + name])[:20].tolist())}"
            )
        arrays[PER + name] = labels
        columns[name] = columns[name] if name in present else labels
    if "sigma_columns" in fitted:
        arrays["sigma_columns"] = np.ones((len(fitted["sigma_columns"]), rows))
    return columns, arrays


def _broadcast(given: Any) -> dict[str, Any]:
    """A single value serves every row."""
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        raise StudyError(
            'Give the new inputs by column, as {"time": [1, 2, 3]}, or as a data frame.'
        )
    rows = max((np.size(given[name]) for name in given), default=0)
    return {k: given[k] if np.ndim(given[k]) else np.repeat(given[k], rows) for k in given}

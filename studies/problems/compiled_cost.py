"""Write the layers around a formula or a numba function as one compiled cost.

Only the layers that a problem has are written, so that a plain one pays for none.
"""

import functools
import hashlib
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numba
import numpy as np

from ..jit import cache_folder, kept, one_process_at_a_time
from ..model.loss import lost
from ..model.space import fill_values
from .expression import FUNCTIONS
from .inverse import Layers

FIRST_COLUMN = 2  # the table's rows are the data, 1 / sigma, the columns, and a covariance's factor
_WHITEN = """
for at in range(count):
    for earlier in range(at):
        scratch[at] -= table[len(table) - count + at, earlier] * scratch[earlier]
    scratch[at] /= table[len(table) - count + at, at]
"""


class Workings(NamedTuple):
    """The arrays that a compiled cost is called with. Its residuals are left in its scratch."""

    table: np.ndarray
    numbers: list[float]  # the space's, the loss's scale, and then the caller's own


def workings(layers: Layers, columns: Sequence[np.ndarray]) -> Workings:
    data, rows = layers.data, list(columns)
    rows[:0] = [np.empty(0)] * 2 if data is None else [data.observed, data.weights]
    rows += [] if data is None or data.factor is None else list(data.factor)
    table = np.zeros((len(rows), max(map(len, rows))))
    for target, row in zip(table, rows, strict=True):
        target[: len(row)] = row
    space = [] if layers.parameters is None else layers.parameters.space.numbers.tolist()
    return Workings(table, [*space, layers.loss.scale])


def note_residual(layers: Layers, predicted: str, at: str, *, adding: bool) -> str:
    """A line for a prediction. `adding` sums its loss at once, in the precision that it has."""
    residual = f"({predicted} - table[0, {at}]) * table[1, {at}]"
    return (
        f"residual = {residual}; total += {_lost(layers, 'residual')}"
        if adding
        else f"scratch[{at}] = {residual}"
    )


def _lost(layers: Layers, residual: str) -> str:
    if not layers.loss.is_robust:
        return f"{residual} * {residual}"
    scale = 0 if layers.parameters is None else layers.parameters.space.numbers.size
    return f"lost({layers.loss.code}, numbers[{scale}], {residual})"


def cost_source(layers: Layers, body: str, *, is_added: bool, in_float64: bool) -> str:
    """`body` turns `values` into residuals in `scratch`, or if `is_added` into `total`."""
    lines, parameters = ["count = table.shape[1]"], layers.parameters
    if parameters is not None and (in_float64 or not parameters.space.is_plain or layers.margins):
        lines += ["fill_values(weights, numbers)", "values = numbers"]
    else:
        lines.append("values = weights")
    for margin in layers.margins:
        lines += [f"if not {margin.replace('number(', '(')} >= 0:", "    return np.inf"]
    lines += ["penalty = 0.0"] * layers.has_prior
    if parameters is not None:
        priors = zip(
            parameters.with_prior,
            parameters.means.tolist(),
            parameters.spreads.tolist(),
            strict=True,
        )
        lines += [
            f"penalty += ((values[{at}] - {mean!r}) / {sd!r}) ** 2" for at, mean, sd in priors
        ]
    lines += ["number = table.dtype.type", "total = number(0)", body]
    if not is_added:
        lines += [_WHITEN] * (layers.data is not None and layers.data.factor is not None)
        lines += ["for at in range(count):", f"    total += {_lost(layers, 'scratch[at]')}"]
    lines.append(f"return np.float64(total){' + penalty' * layers.has_prior}")
    return "def cost(weights, table, scratch, numbers):\n" + textwrap.indent(
        "\n".join(lines), "    "
    )


_NAMES = {"np": np, "fill_values": fill_values, "lost": lost} | FUNCTIONS


def compiled(source: str, names: dict[str, Any]) -> Any:
    exec(source, namespace := _NAMES | names)
    return numba.njit(namespace["cost"], nogil=True, error_model="numpy")


@functools.lru_cache(maxsize=32)
def compiled_formula(source: str) -> Any:
    """Kept on disk. numba caches only a function that has a file, and a module to be found in."""
    folder, name = cache_folder(), f"formula_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    if folder is None:
        return compiled(source, {})
    file = folder / f"{name}.py"
    try:
        with one_process_at_a_time(folder, name):
            if not file.is_file() or file.read_text() != source:
                file.write_text(source)
    except OSError:
        return compiled(source, {})
    exec(compile(source, file, "exec"), namespace := _NAMES | {"__name__": __name__})
    return kept(numba.njit(namespace["cost"], nogil=True, error_model="numpy"), name)

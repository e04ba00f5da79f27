"""A formula fitted to a table of measurements."""

import functools
import unicodedata

import numpy as np

from ..errors import StudyError
from ..model import CompiledCost, CompiledModel, Model, broadcast_bounds, sum_of_squares
from ..readers import read_table
from ..readers.tables import as_identifier
from ..settings import REQUIRED, Bound, Number, setting
from .base import Arrays, File, Fit, Inputs, Problem, Sources
from .expression import compile_formula, names_in
from .meanings import check_meanings
from .observations import from_table


class Formula(Problem):
    """Least squares of a formula against a column of a table."""

    kind = "formula"
    loaded_from = ("data", "response", "formula", "parameters", "sigma")
    external = ("data", "sigma")

    data: File = setting(REQUIRED, "the file of a table with named columns")
    response: str = setting(REQUIRED, "the column that the formula predicts")
    formula: str = setting(REQUIRED, 'arithmetic on columns and parameters, as "a * exp(-b * x)"')
    parameters: dict[str, list[Bound]] = setting(REQUIRED, "name = [lower, upper] for each")
    sigma: Number | File | None = setting(
        None, "standard deviation of the response: a number, or a column"
    )

    def load(self, sources: Sources) -> Arrays:
        table = read_table(sources.source(self.data, "data"), self.response)
        names, used = self._names(), names_in(self.formula)
        for name in used:
            if name not in (*names, "pi") and not table.matches(name):
                spelt = (n if n.isidentifier() else as_identifier(n) for n in table.names)
                raise StudyError(
                    f"The formula uses {name!r}, which is unknown. The parameters are "
                    f"{', '.join(names)}; the columns are {', '.join(filter(None, spelt))}."
                )
        sources.notices += check_meanings(self.formula, names, table)
        for name in names:
            if name not in used:
                raise StudyError(
                    f"The formula does not use parameter {name!r}. Use it or remove it."
                )
        sigma = 1.0 if self.sigma is None else self.sigma
        found = from_table(sources, table, [self.response], self._columns(), sigma, None)
        columns = np.reshape(found.columns, (len(found.columns), len(found.values)))
        return {"response": found.values, "columns": columns} | found.error_arrays()

    def build(self, inputs: Inputs) -> Model:
        arrays = inputs.arrays
        lows, highs = zip(*self.parameters.values(), strict=True)
        lower, upper = broadcast_bounds(lows, highs, len(self.parameters))
        cost = compile_formula(self.formula, self._names(), self._columns())
        table = np.vstack([arrays["response"], 1 / arrays["sigma"], arrays["columns"]])
        residual = functools.partial(_residual, cost, table)
        model = CompiledModel(lower, upper, cost, residual, table=table, scratch=table.shape[1])
        model.data_scale = sum_of_squares(table[0] * table[1])
        return model

    def parameter_labels(self, inputs: Inputs) -> Arrays:
        return {"name": np.array(list(self.parameters), object)}

    def fit(self, inputs: Inputs, weights: np.ndarray) -> Fit:
        residual, arrays = self.build(inputs).residual, inputs.arrays
        assert residual is not None
        fit = Fit(arrays["response"], arrays["response"] + residual(weights) * arrays["sigma"])
        if len(self._columns()) == 1:
            return fit._replace(x=arrays["columns"][0], x_label=self._columns()[0])
        return fit

    def effective(self) -> dict[str, object]:
        return super().effective() | {"parameters": list(map(list, self.parameters.items()))}

    def _names(self) -> tuple[str, ...]:
        """The parameters' names, as Python's parser spells them."""
        if not self.parameters:
            raise StudyError("[problem.parameters] is empty. Add name = [lower, upper] for each.")
        for name, bounds in self.parameters.items():
            if len(bounds) != 2 or bounds[0] > bounds[1]:
                raise StudyError(f"Parameter {name} = {bounds} must be [lower, upper], in order.")
        return tuple(unicodedata.normalize("NFKC", name) for name in self.parameters)

    def _columns(self) -> tuple[str, ...]:
        taken = {*self._names(), "pi"}
        return tuple(name for name in names_in(self.formula) if name not in taken)


def _residual(cost: CompiledCost, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    residuals = np.empty(table.shape[1])
    cost(np.array(weights, float), table, residuals, np.empty(0))
    return residuals

"""The layered slab of Banerjee 1988, chapters II and IV."""

from typing import Literal, Self

import numpy as np
import pydantic

from ..model import Data, Facts, LinearModel, Model, broadcast_bounds
from ..settings import Bound, Count, Number, setting
from ..streams import Stream
from .base import Arrays, Fit, Inputs, Problem, Sources
from .strata_kernel import Slab, kernel_matrix

# The (row, column) of each unit box, counted from 1 at the top left.
_TARGETS = {"pair": [(4, 2), (4, 4)]} | {f"row{row}": [(row, 2)] for row in range(1, 6)}
_MAX_KERNEL_ENTRIES = 50_000_000


class Strata(Problem):
    """The thesis's slab: find the weight of each box from data at pairs of surface stations."""

    kind = "strata"
    loaded_from = (
        *("target", "noise", "instance", "slab_length", "slab_width", "slab_depth"),
        *("columns", "rows", "stations", "quadrature", "simpson_intervals"),
    )

    target: Literal["pair", "row1", "row2", "row3", "row4", "row5"] | list[list[Number]] = setting(
        "pair", "the true weights: a name, or a grid with the top row first"
    )
    noise: Number = setting(0.0, "Gaussian noise, as a fraction of each datum", ge=0)
    instance: Count = setting(0, "which draw of the noise", ge=0)
    upper: Bound = setting(float("inf"), "upper bound of every weight", gt=0)
    slab_length: Number = setting(10.0, "extent along the stations (x)", ge=1e-6, le=1e6)
    slab_width: Number = setting(1.0, "extent across them (y)", ge=1e-6, le=1e6)
    slab_depth: Number = setting(10.0, "extent downwards (z)", ge=1e-6, le=1e6)
    columns: Count = setting(5, "boxes along x", ge=1, le=100)
    rows: Count = setting(5, "boxes along z", ge=1, le=100)
    stations: Count | list[Number] = setting(11, "how many, evenly spaced, or the x of each")
    quadrature: Literal["graded", "simpson"] = setting(
        "graded", "graded Gauss rules, or the thesis's Simpson rule without its singular nodes"
    )
    simpson_intervals: Count = setting(10, "Simpson intervals a side; even", ge=2, le=64)

    @pydantic.model_validator(mode="after")
    def _check(self) -> Self:
        stations = self.stations if isinstance(self.stations, int) else len(self.stations)
        if not 1 <= stations <= 200:
            raise ValueError(f"stations gives {stations} stations. Use 1 to 200.")
        if stations**2 * self.rows * self.columns > _MAX_KERNEL_ENTRIES:
            raise ValueError("The kernel is too large. Use fewer stations, rows or columns.")
        if self.simpson_intervals % 2:
            raise ValueError("simpson_intervals must be even. Add or subtract 1.")
        grid = f"{self.rows} rows and {self.columns} columns"
        if isinstance(self.target, str):
            if any(row > self.rows or col > self.columns for row, col in _TARGETS[self.target]):
                raise ValueError(f'target "{self.target}" lies outside {grid}. Give it as a grid.')
        elif [len(row) for row in self.target] != [self.columns] * self.rows:
            raise ValueError(f"target must be a grid of {grid}. Change it, or rows and columns.")
        elif min(map(min, self.target)) < 0:
            raise ValueError("target has a negative weight. Weights are at least 0.")
        return self

    def unused(self) -> set[str]:
        unused = set() if self.quadrature == "simpson" else {"simpson_intervals"}
        return unused if self.noise else unused | {"instance"}

    def load(self, sources: Sources) -> Arrays:
        intervals = self.simpson_intervals if self.quadrature == "simpson" else None
        matrix = kernel_matrix(self._slab(), intervals)
        errors = Stream(self.instance, 0).generator("noise").standard_normal(len(matrix))
        return {"matrix": matrix, "data": matrix @ self._true_weights() * (1 + self.noise * errors)}

    def build(self, inputs: Inputs) -> Model:
        bounds = broadcast_bounds(0, self.upper, self.rows * self.columns)
        facts = Facts(observations=Data(inputs.arrays["data"]), row_length=self.columns)
        return LinearModel(inputs.arrays["matrix"], inputs.arrays["data"], *bounds, facts)

    def parameter_labels(self, inputs: Inputs) -> Arrays:
        centres = self._slab().corners + self._slab().box_size / 2
        return {"x": centres[:, 0], "depth": centres[:, 2], "true_weights": self._true_weights()}

    def fit(self, inputs: Inputs, weights: np.ndarray) -> Fit:
        predicted = inputs.arrays["matrix"] @ weights
        return Fit(inputs.arrays["data"], predicted, x_label="pair of stations")

    def axis(self, arrays: Arrays) -> tuple[None, str]:
        return None, "pair of stations"

    def _slab(self) -> Slab:
        stations = self.stations
        if isinstance(stations, int):
            stations = np.linspace(0, self.slab_length, stations).tolist()
        extents = self.slab_length, self.slab_width, self.slab_depth
        return Slab(*extents, self.columns, self.rows, tuple(stations))

    def _true_weights(self) -> np.ndarray:
        if not isinstance(self.target, str):
            return np.array(self.target, float).ravel()
        grid = np.zeros((self.rows, self.columns))
        for row, column in _TARGETS[self.target]:
            grid[row - 1, column - 1] = 1
        return grid.ravel()

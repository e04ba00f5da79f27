"""A cost within bounds, computed in Python or compiled."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar

import numpy as np

from ..errors import StudyError
from .data import Data
from .loss import Loss
from .objective import CompiledCost, Objective, compiled_objective
from .region import Region
from .space import Space

Residual = Callable[[np.ndarray], np.ndarray]
Derived = TypeVar("Derived")

_MOST_REMEMBERED = 10_000
_DESCRIPTION = (
    *("row_length", "loss", "observations", "jacobian", "space", "region", "split", "has_penalty"),
    *("rejected", "data_scale", "remarks"),
)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double)


class Model:
    """A cost of weights within bounds, computed in Python.

    Parameters
    ----------
    lower : numpy.ndarray
        The lower bound of each weight.
    upper : numpy.ndarray
        The upper bound of each weight.
    cost : callable
        From weights to a number.
    residual : callable, optional
        From weights to predicted minus observed data. The cost is its sum of squares.
    discrete : bool
        Whether the weights are whole numbers.

    Examples
    --------
    >>> Model(*broadcast_bounds(0, 1, 2), lambda weights: weights.sum()).cost(np.ones(2))
    2.0
    """

    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        cost: Callable[[np.ndarray], float],
        residual: Residual | None = None,
        *,
        discrete: bool = False,
    ) -> None:
        self.lower, self.upper = np.array(lower, float), np.array(upper, float)
        self.residual, self.discrete = residual, discrete
        self.size = len(self.lower)
        self.row_length = self.size  # where the parameters form a grid, its width
        self.free = np.flatnonzero(self.lower < self.upper)
        self.is_bounded = bool(np.isfinite(self.upper - self.lower).all())
        self.loss = Loss()
        self.observations: Data | None = None
        self.jacobian: Any = None  # of the residuals, where it is constant
        self.space: Space | None = (
            None  # where the user's parameters are not the weights, or have names
        )
        self.region: Region | None = None  # where there are constraints
        self.split: Callable[[np.ndarray, float], tuple[float, float]] | None = (
            None  # misfit, penalty
        )
        self.has_penalty = False
        self.rejected: list[int] | None = None  # one count of the calls that `reject_on` caught
        self.data_scale = math.inf  # the cost of predicting nothing, where that is known
        self.remarks: set[str] = set()  # what may explain a cost that is not finite
        self.is_called_from_python = True  # by compiled solvers too
        self.is_known_fast = False
        self.computed_cost = cost  # a journal may step in here, and at `residual`
        self._callbacks: dict[str, tuple[Objective, object]] = {}
        self._derived: dict[tuple[int, object], tuple[Any, object]] = {}
        self._error: BaseException | None = None

    def cost(self, weights: np.ndarray) -> float:
        """The cost in the precision of `weights`; infinity where it is not finite."""
        cost = float(self.computed_cost(weights))
        return cost if math.isfinite(cost) else math.inf

    def search_cost(self, weights: np.ndarray) -> float:
        """The cost exactly as `objective` rounds it."""
        return self.cost(weights)

    def point(self, fractions: np.ndarray) -> np.ndarray:
        """The weights at these fractions of the way from the lower to the upper bounds."""
        steps = fractions * (self.upper - self.lower + self.discrete)
        return np.minimum(self.lower + (np.floor(steps) if self.discrete else steps), self.upper)

    def fractions(self, weights: np.ndarray) -> np.ndarray:
        """The inverse of `point`."""
        spans = self.upper - self.lower + self.discrete
        return (weights - self.lower + self.discrete / 2) / np.where(spans > 0, spans, 1)

    def feasible(self, weights: np.ndarray) -> np.ndarray:
        """These weights if they meet the constraints, or else random ones that do."""
        if self.region is None or self.region.holds(weights):
            return weights
        return self.region.draw(np.random.default_rng(np.array(weights, float).view(np.uint64)))

    def values(self, weights: np.ndarray) -> np.ndarray:
        """In the user's own units and order."""
        return weights if self.space is None else self.space.values(weights)

    @property
    def is_whole(self) -> np.ndarray:
        return np.full(self.size, self.discrete) if self.space is None else self.space.is_whole

    @property
    def continuous(self) -> np.ndarray:
        """The free parameters that are not whole numbers."""
        return self.free[~self.is_whole[self.free]]

    def calling(self, cost: Callable[[np.ndarray], float], residual: Residual | None) -> "Model":
        """The same problem, computed in Python by these functions."""
        other = Model(self.lower, self.upper, cost, residual, discrete=self.discrete)
        vars(other).update({name: getattr(self, name) for name in _DESCRIPTION})
        return other

    def bounds(self, precision: str) -> tuple[np.ndarray, np.ndarray]:
        """The bounds in a precision, rounded inwards."""
        with np.errstate(over="ignore"):
            lower, upper = self.lower.astype(precision), self.upper.astype(precision)
        np.nextafter(lower, np.inf, out=lower, where=lower < self.lower)
        np.nextafter(upper, -np.inf, out=upper, where=upper > self.upper)
        return lower, upper

    def objective(self, precision: str) -> Objective:
        if precision not in self._callbacks:
            weights = np.empty(self.size, precision)
            callback = _CALLBACK(lambda: self._cost_or_nan(weights))
            address = ctypes.cast(callback, ctypes.c_void_p).value or 0
            objective = Objective(address, False, np.empty((0, 0), precision), weights, np.empty(0))
            self._callbacks[precision] = objective, callback
        return self._callbacks[precision][0]

    def _cost_or_nan(self, weights: np.ndarray) -> float:
        try:
            return self.cost(weights)
        except BaseException as error:  # it cannot travel through compiled code
            self._error = error
            return math.nan

    def reraise(self, weights: np.ndarray) -> NoReturn:
        """Raise what the objective raised at `weights`."""
        error, self._error = self._error, None
        if error is not None:
            raise error
        self.cost(weights)
        raise RuntimeError("the compiled model raised an error, but not when called again")

    def outline(self) -> tuple[Any, ...]:
        """All that a solver's defaults and refusals look at."""
        bounds = self.lower.tobytes(), self.upper.tobytes(), self.is_whole.tobytes()
        named = self.space and (*self.space.names, self.space.lower.tobytes(), *self.space.runs)
        limits = self.region and tuple(self.region.texts)
        return type(self), *bounds, self.residual is None, self.loss.name, named, limits

    def remembered(self, settings: Any, derive: Callable[[Any, "Model"], Derived]) -> Derived:
        """`derive(settings, self)`, worked out once for all the replicates of a cell."""
        key = id(settings), derive
        if key not in self._derived:
            if len(self._derived) > _MOST_REMEMBERED:
                self._derived.clear()
            self._derived[key] = (
                derive(settings, self),
                settings,
            )  # kept, so that its id stays taken
        return self._derived[key][0]

    def require_bounds(self, what: str) -> None:
        if not self.is_bounded:
            raise StudyError(
                f"{what} needs finite bounds on every parameter. Set lower and upper in [problem]."
            )


class CompiledModel(Model):
    """A model whose cost is a compiled function of `(weights, table, scratch, numbers)`."""

    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        function: CompiledCost,
        residual: Residual | None = None,
        *,
        table: np.ndarray | None = None,
        scratch: int = 0,
        numbers: Any = (),
        discrete: bool = False,
    ) -> None:
        super().__init__(lower, upper, self._call, residual, discrete=discrete)
        self._function, self._scratch = function, scratch
        self._table = np.empty((0, 0)) if table is None else table
        self._numbers = np.array(numbers, float)
        self._objectives: dict[str, Objective] = {}
        self.is_called_from_python = False

    def objective(self, precision: str) -> Objective:
        return (
            super().objective(precision)
            if self.is_called_from_python
            else self._compiled(precision)
        )

    def _compiled(self, precision: str) -> Objective:
        if precision not in self._objectives:
            self._objectives[precision] = compiled_objective(
                self._function,
                np.array(self._table, precision, order="C"),
                np.zeros(self._scratch, precision),
                self._numbers,
            )
        return self._objectives[precision]

    def _call(self, weights: np.ndarray) -> float:
        _, _, table, scratch, numbers = self._compiled(weights.dtype.name)
        return self._function(np.array(weights), table, scratch, numbers)


def broadcast_bounds(lower: object, upper: object, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Give each parameter its bounds. `box` is another name for this function.

    Parameters
    ----------
    lower : float or list of float
        One bound for all, or one each.
    upper : float or list of float
        Likewise.
    size : int
        The number of parameters.

    Returns
    -------
    tuple of numpy.ndarray
        The lower and the upper bounds.

    Raises
    ------
    StudyError
        If a list has the wrong length, or no number lies within the bounds.

    Examples
    --------
    >>> broadcast_bounds(0, [1, 2], 2)
    (array([0., 0.]), array([1., 2.]))
    """
    bounds = []
    for name, given in (("lower", lower), ("upper", upper)):
        values = np.array(given, float)
        if values.ndim and len(values) != size:
            raise StudyError(
                f"{name} has {len(values)} values, but there are {size} parameters. "
                "Give one value for each, or a single number."
            )
        bounds.append(np.broadcast_to(values, size))
    # A bound near the largest float stands for none, and would overflow the range.
    low, high = (np.where(np.abs(b) > 1e307, np.copysign(np.inf, b), b) for b in bounds)
    empty = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
    if empty.size:
        raise StudyError(
            f"Parameter {empty[0]} has lower = {low[empty[0]]:g} and upper = {high[empty[0]]:g}, "
            "which no number satisfies. Put lower below upper."
        )
    return low, high

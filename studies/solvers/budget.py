"""The rules of a run, for a search written in Python: the budget, the best point and the trace."""

import contextlib
import math
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..model import Model
from ..settings import Count, Number, setting
from ..streams import Stream
from .base import BUDGET, Solver
from .outcome import NoFiniteCost, Outcome, Stop, plain_traces
from .search import DEFAULT_BUDGET

_LEVELS_A_DECADE = 20

Value = TypeVar("Value", float, np.ndarray)


class Spent(BaseException):
    """Ends a search at once. It is no Exception, so that no library or algorithm swallows it."""


def level_ends(limit: int) -> list[int]:
    """The counts of evaluations at which levels end: evenly in the logarithm."""
    steps = range(math.ceil(_LEVELS_A_DECADE * math.log10(limit)) + 1)
    return sorted({limit, *(min(round(10 ** (step / _LEVELS_A_DECADE)), limit) for step in steps)})


class Budget:
    """Counts the calls of a model. A search only asks for costs, and never returns an answer.

    Where a search has stages, up to `stage_levels` more levels end wherever another stage gains.
    """

    def __init__(
        self, model: Model, limit: int, target_cost: float | None, stage_levels: int = 0
    ) -> None:
        self.model, self.limit, self.calls, self.stage = model, limit, 0, 0
        self.best, self.best_cost = np.full(model.size, np.nan), math.inf
        self._target = -math.inf if target_cost is None else target_cost
        self._ends, self._stage_levels = level_ends(limit)[::-1], stage_levels
        self._levels: list[tuple[float, int, np.ndarray, int]] = []
        self._best_stage, self._has_unrecorded_gain = 0, False
        self._stop = Stop.RUNNING
        self._error: BaseException | None = None

    @property
    def left(self) -> int:
        return self.limit - self.calls

    def cost(self, weights: np.ndarray) -> float:
        return self._call(weights, self.model.cost, float)

    def residual(self, weights: np.ndarray) -> np.ndarray:
        assert self.model.residual is not None
        return self._call(weights, self.model.residual, self.model.loss.total)

    def counted_model(self) -> Model:
        """For the parts of lehr that take a model."""
        return self.model.calling(self.cost, self.model.residual and self.residual)

    def _call(
        self,
        weights: np.ndarray,
        function: Callable[[np.ndarray], Value],
        cost_of: Callable[[Value], float],
    ) -> Value:
        if self._stop:
            raise Spent
        try:
            value = function(weights)
        except BaseException as error:
            self._stop, self._error = Stop.MODEL_ERROR, error
            raise Spent from None
        if (cost := cost_of(value)) < self.best_cost:
            if self.stage != self._best_stage and self._has_unrecorded_gain and self._stage_levels:
                self._stage_levels -= 1
                self._end_level()
            self.best, self.best_cost = np.array(weights, float), cost
            self._best_stage, self._has_unrecorded_gain = self.stage, True
        self.calls += 1
        if self.calls == self._ends[-1]:
            self._ends.pop()
            self._end_level()
        if cost <= self._target or not self._ends:
            self._stop = Stop.TARGET_COST if cost <= self._target else Stop.MAX_EVALUATIONS
            raise Spent
        return value

    def _end_level(self) -> None:
        self._levels.append((self.best_cost, self.calls, self.best, self._best_stage))
        self._has_unrecorded_gain = False

    def spend(self, search: Callable[[], object], record: str) -> Outcome:
        """Let a search go on until it returns, or has to end."""
        with contextlib.suppress(Spent), warnings.catch_warnings(action="ignore"):
            search()
        if self._error is not None:
            raise self._error
        if self.best_cost == math.inf:
            raise NoFiniteCost(self.calls)
        if self._levels[-1][1] < self.calls:
            self._end_level()
        costs, calls, weights, stages = zip(*self._levels, strict=True)
        arrays = plain_traces(
            record,
            trace_cost=np.where(np.isfinite(costs), costs, np.nan),
            trace_evaluations=calls,
            trace_weights=weights,
            **({"trace_stage": stages} if self.stage else {}),
        )
        # Compiled code adds up the residuals in another order, and its sum is the one stored.
        cost = self.best_cost if type(self.model) is Model else self.model.cost(self.best)
        stop = self._stop or Stop.COMPLETE
        return Outcome(self.best, cost, self.best, cost, self.calls, len(costs), stop, arrays)


class BudgetedSolver(Solver):
    """A solver whose search is written in Python."""

    own_seconds = 1e-4

    max_evaluations: Count = setting(DEFAULT_BUDGET, BUDGET, ge=1)
    target_cost: Number | None = setting(None, "stop at this cost")

    def sizes(self) -> dict[str, int]:
        return {"level": len(level_ends(self.max_evaluations))}

    def solve(self, model: Model, stream: Stream, record: str) -> Outcome:
        budget, random = (
            Budget(model, self.max_evaluations, self.target_cost),
            stream.generator(self.kind),
        )
        return budget.spend(lambda: self.search(budget, random), record)

    def search(self, budget: Budget, random: np.random.Generator) -> None:
        raise NotImplementedError

"""The user's own algorithm as a solver."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ..errors import StudyError
from ..settings import REQUIRED, setting
from ..user_code import UserCode, argument_defaults, keywords, signature_of
from .budget import Budget, BudgetedSolver

LEADING = ("cost", "lower", "upper", "rng")
CODE_KEY = "algorithm "  # starts its key among the functions of a study
_MOST_OUTSIDE = 100_000


class Custom(BudgetedSolver):
    """Your own algorithm, called as solve(cost, lower, upper, rng, **arguments)."""

    kind = "custom"

    algorithm: str = setting(REQUIRED, 'the function, as "mine.py:solve" or "package.module:name"')
    arguments: dict[str, Any] = setting({}, "its keyword arguments")

    _code: UserCode | None = None

    def code_key(self) -> str:
        return CODE_KEY + self.algorithm

    def with_code(self, code: Mapping[str, UserCode]) -> Self:
        """Of the study's arguments, each algorithm gets those that it takes."""
        if (found := code.get(self.code_key())) is None:
            return self
        function = found.function()
        taken, signature = keywords(function, len(LEADING)), signature_of(function)
        given = {k: v for k, v in self.arguments.items() if taken is None or k in taken}
        try:
            if signature is not None:
                signature.bind(*LEADING, **given)
        except TypeError as error:
            raise StudyError(
                f"{found.name}{signature} cannot be called with {', '.join(LEADING)} and this "
                f"study's arguments: {error}. Set each argument in [solver.arguments] or as a "
                "factor."
            ) from None
        defaults = {k: v for k, v in argument_defaults(function).items() if k in (taken or ())}
        bound = self.model_copy(update={"arguments": defaults | given})
        bound._code = found
        return bound

    def search(self, budget: Budget, random: np.random.Generator) -> None:
        assert self._code is not None
        model, outside = budget.model, 0

        def cost(point: Any) -> float:
            nonlocal outside
            weights = np.array(point, float)
            if weights.shape != (model.size,):
                raise ValueError(
                    f"cost takes one point of {model.size} numbers, not the shape {weights.shape}"
                )
            weights = np.round(weights) if model.discrete else weights
            if ((model.lower <= weights) & (weights <= model.upper)).all():
                outside = 0
                return budget.cost(weights)
            if (outside := outside + 1) > _MOST_OUTSIDE:
                raise ValueError(
                    f"{_MOST_OUTSIDE:,} points in a row were outside the bounds, or NaN"
                )
            return math.inf

        function, bounds = self._code.function(), (model.lower.copy(), model.upper.copy())
        with self._code.workspace.entered():
            function(cost, *bounds, random, **copy.deepcopy(self.arguments))
        if not budget.calls:
            raise ValueError(f"{self._code.name} returned without calling cost within the bounds")

"""Independent random points: the baseline that any search should beat."""

from typing import Self

import numpy as np

from ..jit import copy, kernel
from ..model import Model
from ..settings import Count, Number, setting
from ..streams import Key, Stream, uniform
from .base import BUDGET, Solver
from .outcome import Outcome
from .search import DEFAULT_BUDGET, Search, is_over, level_count, run_search, try_trial, value_at
from .starts import feasible_points


class RandomSearch(Solver):
    """The best of many points drawn uniformly within the bounds."""

    kind = "random_search"

    max_evaluations: Count = setting(DEFAULT_BUDGET, BUDGET, ge=1)
    target_cost: Number | None = setting(None, "stop at this cost")

    def filled(self, model: Model) -> Self:
        model.require_bounds(self.kind)
        return self

    def sizes(self) -> dict[str, int]:
        return {"level": level_count(self.max_evaluations)}

    def solve(self, model: Model, stream: Stream, record: str) -> Outcome:
        key, first = stream.key("random search"), feasible_points(model, stream, 1)
        return run_search(
            model,
            self.max_evaluations,
            self.target_cost,
            record,
            lambda s: draw_points(s, key, first),
        )


@kernel
def draw_points(search: Search, key: Key, first: np.ndarray) -> None:
    draws = 0
    for point in first:
        copy(point, search.trial, point.size)
        try_trial(search)
    while not is_over(search):
        for parameter in range(search.trial.size):
            search.trial[parameter] = value_at(search, parameter, uniform(key, draws))
            draws += 1
        try_trial(search)

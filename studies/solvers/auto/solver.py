"""Choose a method by what the problem offers."""

from typing import Self

from ...model import LinearModel, Model
from ...settings import Count, Number, setting
from ...streams import Stream
from ..anneal import Anneal
from ..base import BUDGET
from ..budget import Budget, level_ends
from ..direct import Direct
from ..outcome import Outcome, Variable, plain_traces
from ..recording import Moves
from ..starts import StartingSolver, start_draws
from .portfolio import Portfolio, Stage

_STAGE_LEVELS = 100


class Auto(StartingSolver):
    """The best answer that a budget can buy, by whichever methods suit the problem."""

    kind = "auto"
    own_seconds = 3e-5

    max_evaluations: Count | None = setting(
        None,
        f"{BUDGET}. Default: 10,000 for each free parameter, and at least 20,000; ten times as "
        "many where annealing works alone",
        ge=1,
    )
    target_cost: Number | None = setting(None, "stop at this cost")

    _alone: Direct | Anneal | None = None  # the one method, where no portfolio is needed

    def filled(self, model: Model) -> Self:
        each = 10_000 if model.is_bounded and not model.discrete else 100_000
        budget = self.max_evaluations or each * max(model.free.size, 2)
        filled = self.with_start(model).model_copy(update={"max_evaluations": budget})
        filled._alone = filled._only_method(model)
        return filled

    def _only_method(self, model: Model) -> Direct | Anneal | None:
        if isinstance(model, LinearModel):
            return Direct()
        if model.is_bounded and model.continuous.size:
            return None
        settings = {name: getattr(self, name) for name in {*self.model_fields_set} - self.unused()}
        return Anneal(preset="robust", polish=bool(model.continuous.size), **settings).filled(model)

    def sizes(self) -> dict[str, int]:
        if self._alone is not None:
            return self._alone.sizes()
        return {"level": len(level_ends(self.max_evaluations or 1)) + _STAGE_LEVELS}

    def typical_levels(self) -> int:
        return self._alone.typical_levels() if self._alone else self.sizes()["level"] // 2

    def likely_evaluations(self, model: Model) -> int:
        return self._alone.likely_evaluations(model) if self._alone else self.max_evaluations or 1

    def variables(self) -> dict[str, Variable]:
        stages = tuple(stage.name.lower() for stage in Stage)
        return {
            "trace_stage": Variable("the stage that found the level's point", ("level",), stages)
        }

    def solve(self, model: Model, stream: Stream, record: str) -> Outcome:
        if self._alone is not None:
            outcome = self._alone.solve(model, stream, record)
            stage = Stage.ALGEBRA if isinstance(self._alone, Direct) else Stage.ANNEAL
            outcome.arrays |= plain_traces(record, trace_stage=[stage] * outcome.levels)
            return outcome
        budget = Budget(model, self.max_evaluations or 1, self.target_cost, _STAGE_LEVELS)
        start = (
            None
            if self.start == "bounds"
            else self.starting_weights(model, start_draws(model, stream))
        )
        return budget.spend(lambda: Portfolio(budget, stream).search(start), record)

    def replay(self, model: Model, stream: Stream) -> tuple[Outcome, Moves]:
        return self._alone.replay(model, stream) if self._alone else super().replay(model, stream)

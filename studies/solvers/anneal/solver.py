"""The annealer as a solver."""

from collections.abc import Hashable, Sequence
from typing import Self

from ...model import Model
from ...streams import Stream
from ..outcome import SAMPLE_VARIABLES, Outcome, Variable
from ..recording import Moves
from . import defaults
from .annealing import Annealing, anneal_together
from .conflicts import refuse_conflicts
from .move_log import MoveLog
from .paths import takes_lanes
from .settings import AnnealSettings


class Anneal(AnnealSettings):
    """Simulated annealing: by default, exactly the thesis's."""

    kind = "anneal"
    separating = ("precision", "moves", "perturbation", "preset")

    def filled(self, model: Model) -> Self:
        filled = self.with_start(model)
        if self.preset == "robust":
            filled = filled.with_defaults(**defaults.robust(filled, model))
        filled = filled.with_defaults(**defaults.dependent(filled, model))
        if filled.max_levels is None:
            filled = filled.model_copy(update={"max_levels": defaults.level_limit(filled)})
        refuse_conflicts(filled, model)
        return filled

    def sizes(self) -> dict[str, int]:
        assert self.max_levels is not None
        sizes = {"level": self.max_levels * (self.restarts + 1)}
        return sizes | ({"sample": self.sample_count} if self.hold_temperature else {})

    def typical_levels(self) -> int:
        levels = self.sizes()["level"]
        if self.max_evaluations is not None:
            shortest = (
                2 * self.group_size if self.schedule == "equilibrium" else self.moves_per_level
            )
            levels = min(levels, self.max_evaluations // shortest + 1)
        may_freeze = self.acceptance_tolerance > 0 and self.hold_temperature is None
        return min(levels, self.sizes()["level"] // 4 + 1) if may_freeze else levels

    def likely_evaluations(self, model: Model) -> int:
        is_grouped = self.schedule in ("equilibrium", "quench")
        level = min(3, self.max_groups) * self.group_size if is_grouped else self.moves_per_level
        moves = (
            self.typical_levels() * level * (self.candidates if self.moves == "heat_bath" else 1)
        )
        if self.hold_temperature:
            moves += self.sample_count * self.sample_interval
        if self.restarts and self.max_evaluations:
            return self.max_evaluations
        return min(moves, self.max_evaluations or moves)

    def variables(self) -> dict[str, Variable]:
        own = {}
        if self.distortion != "none":
            own["trace_distorted_variance"] = Variable(
                "variance of the distorted cost over the level's moves", ("level",)
            )
        return own | (SAMPLE_VARIABLES if self.hold_temperature else {})

    def solve(self, model: Model, stream: Stream, record: str) -> Outcome:
        return Annealing(self, model, stream, record, MoveLog.allocate()).complete()

    def batch_key(self, model: Model) -> Hashable | None:
        is_one_anneal = not self.restarts and self.start_acceptance is None
        return self.precision if is_one_anneal and takes_lanes(self, model) else None

    @classmethod
    def solve_together(
        cls, solvers: Sequence[Self], model: Model, stream: Stream, record: str
    ) -> list[Outcome]:
        return anneal_together(solvers, model, stream, record)

    def replay(self, model: Model, stream: Stream) -> tuple[Outcome, Moves]:
        counting = Annealing(self, model, stream, "final", MoveLog.allocate())
        counting.complete()
        moves = int(counting.run["tried"])
        log = MoveLog.allocate(moves, model.size)
        return Annealing(self, model, stream, "final", log).complete(), log.moves(moves)

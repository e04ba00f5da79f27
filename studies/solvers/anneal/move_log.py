"""A log of single moves, which replays and the search for a start temperature read."""

from typing import NamedTuple

import numpy as np

from ...jit import copy, helper
from ..recording import MAX_RECORDED_WEIGHTS, Moves
from .run_record import Run

_ROWS = {
    "box": int,
    "change": float,
    "rise": float,
    "accepted": bool,
    "cost": float,
    "temperature": float,
    "level": int,
}


class MoveLog(NamedTuple):
    scalars: np.ndarray  # move, variable
    weights: np.ndarray  # move, parameter

    @classmethod
    def allocate(cls, moves: int = 0, parameters: int = 0) -> "MoveLog":
        """Room for `moves` moves. An empty log records nothing."""
        kept = parameters if moves * parameters <= MAX_RECORDED_WEIGHTS else 0
        return cls(np.zeros((moves, len(_ROWS))), np.zeros((moves, kept)))

    def moves(self, count: int) -> Moves:
        columns = zip(_ROWS.items(), self.scalars[:count].T, strict=True)
        arrays = {name: column.astype(dtype) for (name, dtype), column in columns}
        return arrays | ({"weights": self.weights[:count]} if self.weights.size else {})


class Move(NamedTuple):
    parameter: int
    change: float
    rise: float
    accepted: bool


@helper
def log_move(log: MoveLog, run: Run, move: Move, cost: float, weights: np.ndarray) -> None:
    """Note the run's latest move."""
    row = log.scalars[run.tried - 1]
    row[0], row[1], row[2], row[3] = move.parameter, move.change, move.rise, move.accepted
    row[4], row[5], row[6] = cost, run.temperature, run.levels
    copy(weights, log.weights[run.tried - 1], log.weights.shape[1])

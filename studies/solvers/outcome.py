"""What a solver hands back, and the dataset variables it becomes."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

NO_LIMIT = 2**62


class Stop(IntEnum):
    """Why a run ended. Stores hold these numbers, so a new reason goes at the end."""

    RUNNING = 0
    FROZEN = 1
    MIN_TEMPERATURE = 2
    MAX_LEVELS = 3
    MAX_EVALUATIONS = 4
    TARGET_COST = 5
    CONVERGED = 6
    SAMPLED = 7
    COMPLETE = 8
    MODEL_ERROR = -1  # never stored: the run fails instead


class Variable(NamedTuple):
    long_name: str
    dims: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()  # for a variable of codes: the meanings of 1, 2, ...

    def attributes(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"long_name": self.long_name}
        if self.flags:
            attrs["flag_values"] = list(range(1, len(self.flags) + 1))
            attrs["flag_meanings"] = " ".join(self.flags)
        return attrs


FINAL_VARIABLES = {
    "cost": Variable("final cost"),
    "weights": Variable("final weights", ("parameter",)),
    "best_cost": Variable("lowest cost seen"),
    "best_weights": Variable("weights of the lowest cost seen", ("parameter",)),
    "evaluations": Variable("moves tried or model calls"),
    "levels": Variable("trajectory length"),
    "stop_reason": Variable(
        "why the run ended", flags=tuple(stop.name.lower() for stop in Stop if stop > 0)
    ),
    "seconds": Variable("CPU time"),
}

PENALTY_VARIABLES = {
    "misfit": Variable("the data's part of best_cost"),
    "penalty": Variable("the part of best_cost from damping, smoothing and priors"),
}
REJECTION_VARIABLES = {"rejected": Variable("model calls that raised an exception of reject_on")}
SAMPLE_VARIABLES = {
    "samples": Variable("weights at the held temperature", ("sample", "parameter")),
    "sample_cost": Variable("cost of each sample", ("sample",)),
}
TRACE_VARIABLES = {
    "trace_temperature": Variable("temperature", ("level",)),
    "trace_cost": Variable("cost at the level's end", ("level",)),
    "trace_acceptance": Variable("share of the level's moves accepted", ("level",)),
    "trace_equilibrium_ratio": Variable(
        "uphill share of the moves accepted in the level's last group", ("level",)
    ),
    "trace_evaluations": Variable("evaluations up to the level's end", ("level",)),
    "trace_mean_energy": Variable("mean cost over the level's moves", ("level",)),
    "trace_energy_variance": Variable("variance of the cost over the level's moves", ("level",)),
    "trace_weights": Variable("weights at the level's end", ("level", "parameter")),
}

# The rows of `Trace.scalars`, in the order of TRACE_VARIABLES.
TEMPERATURE, COST, ACCEPTANCE, EQUILIBRIUM_RATIO, EVALUATIONS = range(5)
MEAN_ENERGY, ENERGY_VARIANCE = 5, 6
FELT_VARIANCE = 7  # a last row, which only a run with a distortion hands on
_SCALAR_TRACES = tuple(TRACE_VARIABLES)[:7]


class Trace(NamedTuple):
    """Room for the trajectories of some runs. What is not recorded has no levels."""

    scalars: np.ndarray  # run, variable, level
    weights: np.ndarray  # run, level, parameter

    @classmethod
    def allocate(cls, record: str, runs: int, levels: int, parameters: int) -> "Trace":
        return cls(
            np.empty((runs, FELT_VARIANCE + 1, 0 if record == "final" else levels)),
            np.empty((runs, levels if record == "full" else 0, parameters)),
        )

    def of_run(self, run: int, levels: int) -> dict[str, np.ndarray]:
        if not self.scalars.size:
            return {}
        arrays = dict(zip(_SCALAR_TRACES, self.scalars[run, :FELT_VARIANCE, :levels], strict=True))
        if self.weights.size:
            arrays["trace_weights"] = self.weights[run, :levels]
        return arrays


@dataclass
class Outcome:
    """One finished run.

    Attributes
    ----------
    weights : numpy.ndarray
        The final weights.
    cost : float
        Their cost.
    best_weights : numpy.ndarray
        The weights of the lowest cost seen.
    best_cost : float
        That cost.
    evaluations : int
        Model calls, or moves tried.
    levels : int
        The length of the traces.
    stop_reason : Stop
        Why the run ended.
    arrays : dict
        The traces, and any variables of the solver's own.
    seconds : float
        CPU time; lehr fills it in.

    Examples
    --------
    >>> Outcome(np.zeros(2), 0.0, np.zeros(2), 0.0, 1, 0, Stop.COMPLETE).variables()["cost"]
    0.0
    """

    weights: np.ndarray
    cost: float
    best_weights: np.ndarray
    best_cost: float
    evaluations: int
    levels: int
    stop_reason: int
    arrays: dict[str, Any] = field(default_factory=dict)
    seconds: float = 0.0

    def variables(self) -> dict[str, np.ndarray | float]:
        return {name: getattr(self, name) for name in FINAL_VARIABLES} | self.arrays


class NoFiniteCost(ArithmeticError):
    def __init__(self, calls: int, remarks: Iterable[str] = ()) -> None:
        causes = "; ".join(sorted(remarks)) or "check the model and its bounds"
        super().__init__(f"no finite cost was found in {calls:,} evaluations; {causes}")
        self.calls = calls


def is_recorded(name: str, record: str) -> bool:
    """Whether a study with this `record` keeps a variable."""
    if name == "trace_weights":
        return record == "full"
    return record != "final" or not name.startswith("trace_")


def plain_traces(record: str, **traces: Any) -> dict[str, np.ndarray]:
    """The recorded ones among traces that a solver gathered in lists."""
    return {
        name: np.array(rows, float) for name, rows in traces.items() if is_recorded(name, record)
    }

"""The solvers, by the `kind` that a study file names."""

from .anneal import Anneal
from .annit import Annit
from .base import Solver
from .direct import Direct
from .exhaustive import Exhaustive
from .genetic import Genetic
from .hill_climb import HillClimb
from .outcome import Stop as Stop
from .outcome import Variable as Variable
from .random_search import RandomSearch
from .recording import MOVE_VARIABLES as MOVE_VARIABLES
from .tempering import Tempering

SOLVERS: dict[str, type[Solver]] = {
    solver.kind: solver
    for solver in (Anneal, Genetic, Annit, HillClimb, RandomSearch, Exhaustive, Direct, Tempering)
}

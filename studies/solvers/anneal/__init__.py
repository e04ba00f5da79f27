"""Simulated annealing: by default, that of Banerjee (1988), which this package calls "the thesis".

A move changes the weights (the parameters) at random, and is accepted or rejected by its rise in
cost. A level is all the moves at one temperature. It is made of groups of moves, after each of
which the schedule decides whether to go on, to cool or to stop.

`settings` says what can be asked for, and `annealing` takes a run from its start to its outcome.
Five compiled kernels make the moves, and `paths` chooses among them:

    lanes     the thesis's moves on a linear problem, many runs at once
    lines     the robust preset on a small linear problem
    general   any move on any model
    spins     sweeps of an Ising problem, many runs at once
    state     the user's own move (`own_moves`)

All take from `schedule` when to cool and to stop, and from `cooling` how far to cool.
"""

from .solver import Anneal

__all__ = ["Anneal"]

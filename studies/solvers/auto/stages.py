"""The stages of `auto`."""

import enum


class Stage(enum.IntEnum):
    """The values of `trace_stage`. Stores hold these numbers, so a new stage goes at the end."""

    ALGEBRA = 1
    LEAST_SQUARES = 2
    GRADIENT = 3
    AXES = 4
    CMA = 5
    ANNEAL = 6
    POLISH = 7
    DIFFERENTIAL_EVOLUTION = 8
    CONSTRAINED = 9
    AVERAGING = 10

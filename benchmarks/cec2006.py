"""Problems of CEC 2006 (Liang et al. 2006) as formulas. `check` compares them with pygmo's.

Each has a cost, constraints, and the bounds of x0, x1 and so on.
"""

import math
from typing import Any, NamedTuple

import numpy as np


class Problem(NamedTuple):
    cost: str
    inequalities: list[str]  # each is at most 0
    equalities: list[str]  # each is 0
    bounds: list[tuple[float, float]]
    minimum: float  # with the equalities met exactly

    def function(self, formula: str) -> Any:
        """Of the array of all the parameters."""
        names = ", ".join(f"x{k}" for k in range(len(self.bounds)))
        named = eval(f"lambda {names}: {formula}", vars(math).copy())
        return lambda x: named(*x)

    def settings(self, band: float | None = None) -> dict[str, Any]:
        """For lehr. With `band`, an equality need only hold to within that."""
        cost = self.function(self.cost)
        equalities = [f"abs({e}) <= {band}" if band else f"{e} == 0" for e in self.equalities]
        return {
            "kind": "python",
            "function": lambda **named: cost(named.values()),
            "parameters": {f"x{k}": list(map(float, b)) for k, b in enumerate(self.bounds)},
            "constraints": [f"{each} <= 0" for each in self.inequalities] + equalities,
        }


_U = "85.334407 + 0.0056858*x1*x4 + 0.0006262*x0*x3 - 0.0022053*x2*x4"
_V = "80.51249 + 0.0071317*x1*x4 + 0.0029955*x0*x1 + 0.0021813*x2**2"
_W = "9.300961 + 0.0047026*x2*x4 + 0.0012547*x0*x2 + 0.0019085*x2*x3"
_ENERGIES = [-6.089, -17.164, -34.054, -5.914, -24.721, -14.986, -24.1, -10.708, -26.662, -22.179]
_TOTAL = "+".join(f"x{k}" for k in range(10))

# `auto`'s constrained search was designed on these.
DESIGN = {
    1: Problem(
        "5*(x0+x1+x2+x3) - 5*(x0**2+x1**2+x2**2+x3**2) - (x4+x5+x6+x7+x8+x9+x10+x11+x12)",
        [
            "2*x0+2*x1+x9+x10-10",
            "2*x0+2*x2+x9+x11-10",
            "2*x1+2*x2+x10+x11-10",
            "-8*x0+x9",
            "-8*x1+x10",
            "-8*x2+x11",
            "-2*x3-x4+x9",
            "-2*x5-x6+x10",
            "-2*x7-x8+x11",
        ],
        [],
        [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)],
        -15,
    ),
    4: Problem(
        "5.3578547*x2**2 + 0.8356891*x0*x4 + 37.293239*x0 - 40792.141",
        [f"{_U} - 92", f"-({_U})", f"{_V} - 110", f"90 - ({_V})", f"{_W} - 25", f"20 - ({_W})"],
        [],
        [(78, 102), (33, 45), (27, 45), (27, 45), (27, 45)],
        -30665.5386718,
    ),
    6: Problem(
        "(x0-10)**3 + (x1-20)**3",
        ["100 - (x0-5)**2 - (x1-5)**2", "(x0-6)**2 + (x1-5)**2 - 82.81"],
        [],
        [(13, 100), (0, 100)],
        -6961.8138756,
    ),
    7: Problem(
        "x0**2+x1**2+x0*x1-14*x0-16*x1+(x2-10)**2+4*(x3-5)**2+(x4-3)**2+2*(x5-1)**2+5*x6**2"
        "+7*(x7-11)**2+2*(x8-10)**2+(x9-7)**2+45",
        [
            "-105+4*x0+5*x1-3*x6+9*x7",
            "10*x0-8*x1-17*x6+2*x7",
            "-8*x0+2*x1+5*x8-2*x9-12",
            "3*(x0-2)**2+4*(x1-3)**2+2*x2**2-7*x3-120",
            "5*x0**2+8*x1+(x2-6)**2-2*x3-40",
            "x0**2+2*(x1-2)**2-2*x0*x1+14*x4-6*x5",
            "0.5*(x0-8)**2+2*(x1-4)**2+3*x4**2-x5-30",
            "-3*x0+6*x1+12*(x8-8)**2-7*x9",
        ],
        [],
        [(-10, 10)] * 10,
        24.3062091,
    ),
    9: Problem(
        "(x0-10)**2+5*(x1-12)**2+x2**4+3*(x3-11)**2+10*x4**6+7*x5**2+x6**4-4*x5*x6-10*x5-8*x6",
        [
            "-127+2*x0**2+3*x1**4+x2+4*x3**2+5*x4",
            "-282+7*x0+3*x1+10*x2**2+x3-x4",
            "-196+23*x0+x1**2+6*x5**2-8*x6",
            "4*x0**2+x1**2-3*x0*x1+2*x2**2+5*x5-11*x6",
        ],
        [],
        [(-10, 10)] * 7,
        680.6300574,
    ),
    10: Problem(
        "x0+x1+x2",
        [
            "-1+0.0025*(x3+x5)",
            "-1+0.0025*(x4+x6-x3)",
            "-1+0.01*(x7-x4)",
            "-x0*x5+833.33252*x3+100*x0-83333.333",
            "-x1*x6+1250*x4+x1*x3-1250*x3",
            "-x2*x7+1250000+x2*x4-2500*x4",
        ],
        [],
        [(100, 10000)] + [(1000, 10000)] * 2 + [(10, 1000)] * 5,
        7049.2480205,
    ),
    11: Problem("x0**2 + (x1-1)**2", [], ["x1 - x0**2"], [(-1, 1)] * 2, 0.75),
    13: Problem(
        "exp(x0*x1*x2*x3*x4)",
        [],
        ["x0**2+x1**2+x2**2+x3**2+x4**2-10", "x1*x2-5*x3*x4", "x0**3+x1**3+1"],
        [(-2.3, 2.3)] * 2 + [(-3.2, 3.2)] * 3,
        0.0539498478,
    ),
    15: Problem(
        "1000-x0**2-2*x1**2-x2**2-x0*x1-x0*x2",
        [],
        ["x0**2+x1**2+x2**2-25", "8*x0+14*x1+7*x2-56"],
        [(0, 10)] * 3,
        961.7151721,
    ),
}

# It was not designed on these.
HELD_OUT = {
    3: Problem(
        "-1e5*" + "*".join(f"x{k}" for k in range(10)),
        [],
        ["+".join(f"x{k}**2" for k in range(10)) + "-1"],
        [(0, 1)] * 10,
        -1,
    ),
    5: Problem(
        "3*x0 + 1e-6*x0**3 + 2*x1 + 2e-6/3*x1**3",
        ["x2-x3-0.55", "x3-x2-0.55"],
        [
            "1000*sin(-x2-0.25) + 1000*sin(-x3-0.25) + 894.8 - x0",
            "1000*sin(x2-0.25) + 1000*sin(x2-x3-0.25) + 894.8 - x1",
            "1000*sin(x3-0.25) + 1000*sin(x3-x2-0.25) + 1294.8",
        ],
        [(0, 1200)] * 2 + [(-0.55, 0.55)] * 2,
        5126.4981096,
    ),
    8: Problem(
        "-sin(2*pi*x0)**3 * sin(2*pi*x1) / (x0**3 * (x0+x1))",
        ["x0**2-x1+1", "1-x0+(x1-4)**2"],
        [],
        [(1e-9, 10)] * 2,
        -0.0958250414,
    ),
    14: Problem(
        "+".join(f"x{k}*({c}+log(x{k}/({_TOTAL})))" for k, c in enumerate(_ENERGIES)),
        [],
        ["x0+2*x1+2*x2+x5+x9-2", "x3+2*x4+x5+x6-1", "x2+x6+x7+2*x8+x9-1"],
        [(1e-9, 10)] * 10,
        -47.7610909,
    ),
    18: Problem(
        "-0.5*(x0*x3-x1*x2+x2*x8-x4*x8+x4*x7-x5*x6)",
        [
            "x2**2+x3**2-1",
            "x8**2-1",
            "x4**2+x5**2-1",
            "x0**2+(x1-x8)**2-1",
            "(x0-x4)**2+(x1-x5)**2-1",
            "(x0-x6)**2+(x1-x7)**2-1",
            "(x2-x4)**2+(x3-x5)**2-1",
            "(x2-x6)**2+(x3-x7)**2-1",
            "x6**2+(x7-x8)**2-1",
            "x1*x2-x0*x3",
            "-x2*x8",
            "x4*x8",
            "x5*x6-x4*x7",
        ],
        [],
        [(-10, 10)] * 8 + [(0, 20)],
        -0.8660254038,
    ),
    21: Problem(
        "x0",
        ["-x0+35*x1**0.6+35*x2**0.6"],
        [
            "-300*x2+7500*x4-7500*x5-25*x3*x4+25*x3*x5+x2*x3",
            "100*x1+155.365*x3+2500*x6-x1*x3-25*x3*x6-15536.5",
            "-x4+log(900-x3)",
            "-x5+log(x3+300)",
            "-x6+log(700-2*x3)",
        ],
        [(0, 1000), (0, 40), (0, 40), (100, 300), (6.3, 6.7), (5.9, 6.4), (4.5, 6.25)],
        193.7881988,
    ),
    23: Problem(
        "-9*x4-15*x7+6*x0+16*x1+10*(x5+x6)",
        ["x8*x2+0.02*x5-0.025*x4", "x8*x3+0.02*x6-0.015*x7"],
        ["x0+x1-x2-x3", "0.03*x0+0.01*x1-x8*(x2+x3)", "x2+x5-x4", "x3+x6-x7"],
        [(0, high) for high in (300, 300, 100, 200, 100, 300, 100, 200)] + [(0.01, 0.03)],
        -400,
    ),
    24: Problem(
        "-x0-x1",
        ["-2*x0**4+8*x0**3-8*x0**2+x1-2", "-4*x0**4+32*x0**3-88*x0**2+96*x0+x1-36"],
        [],
        [(0, 3), (0, 4)],
        -5.5080132716,
    ),
}


def check(number: int, problem: Problem) -> float:
    """Raise unless the formulas are pygmo's. Returns its minimum, for equalities to within 1e-4."""
    import pygmo

    theirs = pygmo.problem(published := pygmo.cec2006(number))
    formulas = [problem.cost, *problem.equalities, *problem.inequalities]
    for x in np.random.default_rng(0).uniform(*np.transpose(problem.bounds), (5, theirs.get_nx())):
        ours = [problem.function(formula)(x) for formula in formulas]
        np.testing.assert_allclose(np.sort(ours), np.sort(theirs.fitness(x)), rtol=1e-6)
    return float(theirs.fitness(published.best_known())[0])

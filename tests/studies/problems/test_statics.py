"""A move priced by its change has the cost that restacking gives."""

import numpy as np
import pytest

from direct import load, model_of
from lehr.studies import Stream, Study
from lehr.studies.solvers import Anneal


@pytest.mark.parametrize("gather_width", [1, 3])
@pytest.mark.parametrize(
    "solver", [{}, {"moves": "heat_bath"}, {"precision": "float32"}, {"step_size": 5}], ids=str
)
def test_every_move_has_the_whole_cost(gather_width, solver):
    problem = {"kind": "statics", "shots": 4, "receivers": 6, "gather_width": gather_width}
    cooling = {"temperatures": [0.1, 0.01], "schedule": "fixed", "moves_per_level": 1500}
    loaded = load(Study(problem=problem | {"noise": 0.3}, solver=solver | cooling))
    model = loaded.model(())
    _, moves = loaded.cell(()).solver.replay(model, Stream(0, 0))
    assert moves["accepted"].sum() > 1000
    tolerance = 1e-5 if "precision" in solver else 1e-13
    whole = [model.cost(weights) for weights in moves["weights"]]
    np.testing.assert_allclose(moves["cost"], whole, atol=tolerance)


def test_a_heat_bath_says_that_it_tries_every_whole_number():
    model = model_of("statics")
    assert not Anneal(moves="heat_bath").notices(model)
    [notice] = Anneal(moves="heat_bath", candidates=4).notices(model)
    assert "up to 41 evaluations a move" in notice

"""At a held temperature, the chain must follow the Boltzmann distribution, found by quadrature."""

import numpy as np
import pytest
from scipy import stats

from direct import one, runs

MATRIX, DATA = np.array([[1, 0.8, 0], [0, 0.6, 0.5], [0.3, 0, 1]]), np.array([0.5, 0.2, -0.3])
LOWER, UPPER = [0, -1, -2], [2, 1.5, 0.5]
QUADRATIC = {"kind": "linear", "matrix": MATRIX, "data": DATA, "lower": LOWER, "upper": UPPER}
BINS, POINTS = 4, 40


def quadratic_cost(points):
    return ((points @ MATRIX.T - DATA) ** 2).sum(axis=-1)


def peaks_cost(points):
    x, y = points[..., 0], points[..., 1]
    first = 3 * (1 - x) ** 2 * np.exp(-(x**2) - (y + 1) ** 2)
    second = 10 * (x / 5 - x**3 - y**5) * np.exp(-(x**2) - y**2)
    return -np.log(abs(first - second - np.exp(-((x + 1) ** 2) - y**2) / 3))


TARGETS = {
    "quadratic": (QUADRATIC, quadratic_cost, LOWER, UPPER, 0.7),
    "peaks": ("peaks", peaks_cost, [-3, -3], [3, 3], 1.0),
}


def p_value(target, **settings):
    problem, cost, lower, upper, temperature = TARGETS[target]
    middles = (np.arange(BINS * POINTS) + 0.5) / (BINS * POINTS)
    axes = [low + (high - low) * middles for low, high in zip(lower, upper, strict=True)]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    edges = {"bins": BINS, "range": list(zip(lower, upper, strict=True))}
    expected = np.histogramdd(grid, weights=np.exp(-cost(grid) / temperature), **edges)[0].ravel()

    chain = {"hold_temperature": temperature, "sample_count": 6000, "sample_interval": 150}
    run = one(problem, **{"step_size": 2} | chain | settings)
    np.testing.assert_allclose(run.arrays["sample_cost"], cost(run.arrays["samples"]), atol=1e-9)
    found = np.histogramdd(run.arrays["samples"], **edges)[0].ravel()
    expected *= found.sum() / expected.sum()
    common = expected > 10
    statistic = ((found - expected)[common] ** 2 / expected[common]).sum()
    return stats.chi2.sf(statistic, common.sum() - 1)


SAMPLERS = [
    *({"perturbation": name} for name in ("uniform", "gaussian", "cauchy", "box")),
    {"perturbation": "cauchy", "at_bound": "reflect"},
    {"perturbation": "gaussian", "scale_by_temperature": True},
    *({"moves": name} for name in ("adaptive", "transfer", "learned")),
    {"moves": "learned", "at_bound": "reflect"},
    {"moves": "transfer", "perturbation": "box"},
    {"moves": "heat_bath", "step_size": 5, "candidates": 4},
    {"moves": "heat_bath", "perturbation": "box", "candidates": 3},
    {"preset": "robust"},
]


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("settings", SAMPLERS, ids=str)
@pytest.mark.slow
def test_chain_is_boltzmann(target, settings):
    assert p_value(target, **settings) > 0.0005


@pytest.mark.slow
def test_triple_moves_are_boltzmann():
    assert p_value("quadratic", moves="triple", at_bound="reflect") > 0.0005


def test_clipping_is_not():
    assert p_value("quadratic", at_bound="clip") < 1e-10


@pytest.mark.parametrize(
    "settings", [{}, {"moves": "heat_bath"}, {"step_size": 5, "at_bound": "reflect"}]
)
def test_whole_number_weights_are_uniform_when_hot(settings):
    problem = {"kind": "statics", "shots": 2, "receivers": 2, "max_delay": 3}
    (run,) = runs(problem, hold_temperature=1e9, sample_count=3000, sample_interval=100, **settings)
    values, counts = np.unique(run.arrays["samples"], return_counts=True)
    assert values.tolist() == list(range(-3, 4))
    assert stats.chisquare(counts).pvalue > 0.0005

"""The evidence and the likelihood, with all constants, against quadrature and closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, special, stats

from calibration import LOSS_FORMULAS, solved
from direct import outcomes, python
from lehr.studies import Study
from lehr.studies.solvers.tempering.evidence import Estimate, agreed

TEMPERING = {"kind": "tempering", "max_evaluations": 60_000}
X = np.linspace(0, 1, 12)
COUNTS = np.array([4.0, 2, 6, 3, 7, 5, 9, 4, 8, 11, 7, 10])
ENDS = "v[0] * (1 - x) + v[1] * x"
NOISES = {
    "sigma": {"sigma": 2.0},
    "unknown": {},
    "poisson": {"loss": "poisson"},
    "relative": {"sigma": {"formula": "0.3 * predicted"}},
    "huber": {"sigma": 2.0, "loss": "huber"},
    "cauchy": {"sigma": 1.0, "loss": "cauchy", "loss_scale": 2.0},
    "unknown absolute": {"loss": "absolute"},
}
PRIORS = {
    "flat": {},
    "log": {"scale": "log"},
    "normal": {"prior": {"mean": 5.0, "sd": 2.0}},
    "normal, log and ordered": {
        "prior": {"mean": 2.0, "sd": 3.0},
        "scale": "log",
        "order": "increasing",
    },
    "unlike and ordered": {"prior": {"mean": [7.0, 6.0], "sd": [2.0, 3.0]}, "order": "increasing"},
    "constrained": {"prior": {"mean": 5.0, "sd": 3.0}},
}


def log_likelihood(noise, predicted, unit):
    """In units in which the data are `COUNTS` x unit; `predicted` is still in those of `COUNTS`."""
    residuals, count = predicted - COUNTS, len(X)
    if noise == "poisson":
        return stats.poisson.logpmf(COUNTS, predicted).sum(axis=-1)
    if noise in ("sigma", "relative"):
        found = stats.norm.logpdf(residuals, 0, 2 if noise == "sigma" else 0.3 * predicted).sum(-1)
    elif noise == "unknown":  # the integral over d(sigma) / sigma
        found = (
            math.lgamma(count / 2) - np.log(2) - count / 2 * np.log(np.pi * (residuals**2).sum(-1))
        )
    elif noise == "unknown absolute":
        found = math.lgamma(count) - count * np.log(2 * np.abs(residuals).sum(axis=-1))
    else:
        loss, sigma, scale = LOSS_FORMULAS[noise], *((2, 1) if noise == "huber" else (1, 2))
        mass, _ = integrate.quad(lambda r: np.exp(-loss(r / sigma, scale) / 2), -np.inf, np.inf)
        found = -loss(residuals / sigma, scale).sum(axis=-1) / 2 - count * np.log(mass)
    return found - count * np.log(unit)


def by_quadrature(noise, name, unit):
    prior, axis = PRIORS[name], 0.5 + (np.arange(300) + 0.5) * 19.5 / 300
    v = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1)
    density = 1 / v.prod(axis=-1) if "scale" in prior else np.ones(v.shape[:2])
    if "prior" in prior:
        density *= stats.norm.pdf(v, prior["prior"]["mean"], prior["prior"]["sd"]).prod(axis=-1)
    if "order" in prior:
        density *= np.heaviside(v[..., 1] - v[..., 0], 0.5)
    if name == "constrained":
        density *= v.sum(axis=-1) <= 12
    logs = log_likelihood(noise, v[..., :1] * (1 - X) + v[..., 1:] * X, unit)
    return special.logsumexp(logs, b=density / density.sum())


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.slow
def test_the_evidence_equals_quadrature(noise, prior):
    at = [*NOISES].index(noise) + [*PRIORS].index(prior)
    unit = 1.0 if noise == "poisson" else [1e-9, 1.0, 1e9][at % 3]
    v = PRIORS[prior] | {"lower": 0.5 * unit, "upper": 20 * unit, "size": 2}
    if "prior" in v:
        v["prior"] = {key: np.multiply(value, unit).tolist() for key, value in v["prior"].items()}
    keys = {
        k: x * unit if k == "sigma" and isinstance(x, float) else x
        for k, x in NOISES[noise].items()
    }
    problem = keys | {"kind": "formula", "formula": ENDS, "response": "y", "parameters": {"v": v}}
    problem |= {"data": {"x": X, "y": COUNTS * unit}}
    problem |= {"constraints": [f"sum(v) <= {12 * unit}"] * (prior == "constrained")}
    outcome, fit = solved(problem, TEMPERING)
    miss = outcome.arrays["log_evidence"] + fit.evidence_offset - by_quadrature(noise, prior, unit)
    print(f"{noise}, {prior}: off by {miss:+.3f}")
    assert abs(miss) < 0.15
    assert outcome.evaluations == TEMPERING["max_evaluations"]
    if "unknown" not in noise:
        predicted = fit.predicted.ravel() / unit
        assert fit.log_likelihood == pytest.approx(log_likelihood(noise, predicted, unit), abs=2e-3)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@pytest.mark.parametrize("scale", [0.3, 3.0])
def test_a_robust_likelihood_takes_the_likeliest_noise(loss, scale):
    problem = {"kind": "formula", "formula": "m", "response": "y", "data": {"y": COUNTS}}
    problem |= {"parameters": {"m": [0, 20]}, "loss": loss, "loss_scale": scale}
    _, fit = solved(problem, {"kind": "auto", "max_evaluations": 300})
    r = np.sinh(np.linspace(-200, 200, 40_001))
    likelihoods = []
    for t in np.geomspace(0.01, 0.95 * scale**2 if loss == "cauchy" else 100, 400):
        mass = np.exp(-LOSS_FORMULAS[loss](r, scale) / (2 * t)) @ np.gradient(r)
        likelihoods.append(-fit.cost / (2 * t) - len(COUNTS) * np.log(mass))
    assert fit.log_likelihood == pytest.approx(max(likelihoods), abs=0.02)


@pytest.mark.parametrize("bound", [3, 1e3, 1e7])
def test_bounds_that_hold_no_prior_change_no_evidence(bound):
    b = {"lower": -bound, "upper": bound, "prior": {"mean": 0, "sd": 0.5}}
    problem = {"kind": "formula", "formula": "b * x", "response": "y", "sigma": 0.3}
    y = np.sin(X)
    outcome, fit = solved(problem | {"data": {"x": X, "y": y}, "parameters": {"b": b}}, TEMPERING)
    exact = stats.multivariate_normal.logpdf(y, cov=0.09 * np.eye(12) + 0.25 * np.outer(X, X))
    assert outcome.arrays["log_evidence"] + fit.evidence_offset == pytest.approx(exact, abs=0.1)


@pytest.mark.parametrize("prior", [None, {"mean": 350, "sd": 30}])
def test_a_mode_on_the_seam_keeps_all_its_mass(prior):
    phase = {"lower": 0, "upper": 360, "periodic": True, "prior": prior}
    problem = {"kind": "python", "returns": "log_likelihood", "parameters": {"phase": phase}}
    outcome, fit = solved(
        problem | {"function": lambda phase: 50 * np.cos(np.radians(phase))}, TEMPERING
    )
    angles = np.linspace(-190, 170, 3600, endpoint=False)
    density = stats.norm.pdf(angles, -10, 30) if prior else np.ones(len(angles))
    exact = special.logsumexp(50 * np.cos(np.radians(angles)), b=density / density.sum())
    assert outcome.arrays["log_evidence"] == pytest.approx(exact, abs=0.1)
    if prior is None:
        assert fit.errors[0] == pytest.approx(np.degrees(50**-0.5), rel=1e-3)
        assert (outcome.arrays["samples"] > 180).mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(("damping", "smoothing"), [(0.7, 0), (0.3, 2), (0, 2)])
def test_damping_and_smoothing_are_normalised_priors(damping, smoothing):
    matrix, y, bound = np.vander(X, 3), np.cos(X), 30
    problem = {"kind": "linear", "matrix": matrix, "data": y, "lower": -bound, "upper": bound}
    problem |= {"damping": damping, "smoothing": smoothing}
    outcome, fit = solved(problem | {"sigma": 0.2}, TEMPERING)
    steps = np.diff(np.eye(3), axis=0)
    # Without damping the weights' mean is flat, which a very wide normal of that height stands for.
    length = 2 * bound * np.sqrt(3)
    flat = np.full((3, 3), 2 * np.pi / length**2 / 3) * (not damping)
    prior = np.linalg.inv(damping**2 * np.eye(3) + smoothing**2 * steps.T @ steps + flat)
    exact = stats.multivariate_normal.logpdf(y, cov=0.04 * np.eye(12) + matrix @ prior @ matrix.T)
    assert outcome.arrays["log_evidence"] + fit.evidence_offset == pytest.approx(exact, abs=0.12)
    outcome, _ = solved(problem, TEMPERING)
    assert np.isnan(outcome.arrays["log_evidence"])
    assert "the evidence needs sigma" in outcome.notices[0]


def test_estimates_that_disagree_give_no_number():
    assert np.isnan(agreed(Estimate(-40, 0.1), Estimate(-42, 0.01)).value)
    assert np.isnan(agreed(Estimate(-30, 9), Estimate(-42, 0.01)).value)
    assert agreed(Estimate(-42.1, 0.2), Estimate(-42, 0.01)) == (-42, 0.01)
    assert agreed(Estimate(-42.25, 0.01), Estimate(-42, 0.01)).error > 0.2


def funnel(w):
    return w[0] ** 2 / 9 + (w[1:] ** 2).sum() * np.exp(-w[0]) + (len(w) - 1) * w[0]


@pytest.mark.slow
@pytest.mark.parametrize("budget", [30_000, 300_000])
@pytest.mark.parametrize("name", ["gaussian", "funnel"])
def test_a_hard_integral_is_right_or_withheld(name, budget):
    if name == "gaussian":
        widths = np.geomspace(0.01, 1, 30)
        problem = python(lambda w: ((w / widths) ** 2).sum(), -10, 10, size=30)
        exact = np.log(np.sqrt(2 * np.pi) * widths / 20).sum()
    else:
        problem, v = python(funnel, [-15] + [-30] * 9, [15] + [30] * 9), np.linspace(-15, 15, 3001)
        inside = np.sqrt(2 * np.pi) * special.erf(30 / np.sqrt(2 * np.exp(v))) / 60
        exact = np.log(np.mean(np.exp(-(v**2) / 18) * inside**9))
    solver = {"kind": "tempering", "max_evaluations": budget}
    runs = outcomes(Study(problem=problem, solver=solver, replicates=4, record="final"))
    found = np.array(
        [[run.arrays["log_evidence"], run.arrays["log_evidence_error"]] for run in runs]
    )
    print(f"{name} at {budget}: misses and errors {(found - [exact, 0]).round(2).tolist()}")
    assert not (np.abs(found[:, 0] - exact) > np.maximum(0.3, 3 * found[:, 1])).any()


@pytest.mark.slow
def test_modes_in_a_corner_spoil_no_run():
    """Two peaks have minima where one has vanished. Their Gaussians are very thin."""
    x = np.arange(0, 256, 8.0)
    y = np.round(
        90 * np.exp(-x / 90)
        + 110 * np.exp(-(((x - 100) / 24) ** 2))
        + 60 * np.exp(-(((x - 145) / 21) ** 2))
    )
    two = {"lower": 0, "size": 2}
    problem = {"kind": "formula", "data": {"x": x, "y": y}, "response": "y", "sigma": 1}
    problem["formula"] = "b * exp(-r * x) + " + " + ".join(
        f"A[{k}] * exp(-((x - c[{k}]) / w[{k}])**2)" for k in (0, 1)
    )
    problem["parameters"] = {
        "b": [0, 200],
        "r": [0, 0.1],
        "A": two | {"upper": 200},
        "c": two | {"upper": 250, "order": "increasing"},
        "w": two | {"lower": 2, "upper": 60},
    }
    _, fit = solved(problem, {"kind": "auto", "max_evaluations": 5000})
    _, log_determinant = np.linalg.slogdet(
        2 * np.pi * fit.correlation * np.outer(fit.errors, fit.errors)
    )
    laplace = (log_determinant - fit.cost) / 2 - np.log(fit.ranges).sum() + np.log(2)
    solver = {"kind": "tempering", "max_evaluations": 400_000}
    runs = outcomes(Study(problem=problem, solver=solver, replicates=20, record="final"))
    misses = np.array([run.arrays["log_evidence"] for run in runs]) - laplace
    assert (np.abs(misses) < 0.3).sum() >= 19
    assert not (np.abs(misses) > 0.3).any()
    assert max(run.arrays["sample_cost"].max() for run in runs) < fit.cost + 60

"""A problem's best fit, with all that needs its model: errors, predictions, a predictive band.

A launch measures it and the store keeps it, so that reading a store runs no code.
"""

import functools
import hashlib
import io
import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from ..design import Study
from ..model import Data, Model, Noise, Silence
from ..model.likelihood import likelihood
from ..model.noisy_fit import averaged
from ..model.uncertainty import uncertainty, without_errors
from ..problems.base import Inputs, Problem
from ..values import identity
from .loaded import LoadedStudy, Position, positions
from .repeats import REMEDIES, is_same_cost

FITS = "provenance/fits"
MOST_FITS = 1000  # a study with more problems gets none, since each is a file in the store
METHOD = 1  # of measuring a fit. A launch measures again one that an earlier method stored
BAND_SAMPLES = 200  # posterior samples behind a 95% band: five beyond each edge
_MOST_DATA_IN_A_BAND = 10**5  # their predictions then take 160 MB
_POSTERIOR_TEMPERATURE = 2  # at which exp(-chi-square / T) is the likelihood
_SAME_LOG_LIKELIHOOD = 1e-3  # it may be near 0, where no share of it will do


class FitRequest(NamedTuple):
    """A problem whose fit is wanted: its best values and cost, and any posterior samples."""

    problem: Position
    values: np.ndarray
    cost: float
    samples: np.ndarray | None


_empty = functools.partial(np.empty, 0)


@dataclass
class StoredFit:
    """Data arrays have one row a datum and one column a response. What is not known is empty."""

    values: np.ndarray
    cost: float
    remarks: list[str]
    errors: np.ndarray
    correlation: np.ndarray = field(default_factory=_empty)
    chi_square: float = math.nan
    freedom: float = math.nan
    notes: list[str] = field(default_factory=list)
    has_sigma: bool = False  # whether the size of the noise is stated, in any way
    data_scale: float = 0.0
    ranges: np.ndarray = field(default_factory=_empty)
    is_log: np.ndarray = field(default_factory=_empty)
    observed: np.ndarray = field(default_factory=_empty)
    predicted: np.ndarray = field(default_factory=_empty)
    sigma: np.ndarray = field(default_factory=_empty)
    # The 2.5% and 97.5% points of the samples' predictions.
    band: np.ndarray = field(default_factory=_empty)
    x: np.ndarray = field(default_factory=_empty)
    x_label: str = "datum"
    responses: list[str] = field(default_factory=list)
    # Release 0.2.0 stored none of the rest.
    method: int = 0
    noise: str = ""  # a `Noise`
    is_deviance: bool = False  # whether the cost is -2 ln(likelihood x prior), plus a constant
    is_robust: bool = False
    has_penalty: bool = False
    log_likelihood: float = math.nan
    evidence_offset: float = math.nan  # see `Likelihood`
    parameters: float = math.nan  # how many were fitted, an unknown noise included
    data_digest: str = ""  # equal for problems with the same data
    # For a noisy model: another fresh mean of the cost, its error and its number of calls; and for
    # each parameter, the change that is lost in the noise.
    mean_cost: float = math.nan
    cost_error: float = math.nan
    averaged_calls: int = 0
    blur: np.ndarray = field(default_factory=_empty)

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {k: v for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        others = json.dumps({k: v for k, v in vars(self).items() if k not in arrays})
        np.savez(buffer := io.BytesIO(), others=np.frombuffer(others.encode(), np.uint8), **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes | None) -> Self | None:
        """None if it is missing or damaged: the next launch measures it again."""
        try:
            arrays = dict(np.load(io.BytesIO(content or b""), allow_pickle=False))
            return cls(**json.loads(arrays.pop("others").tobytes()), **arrays)
        except (
            ValueError,
            EOFError,
            KeyError,
            TypeError,
            OSError,
            NotImplementedError,
            zipfile.BadZipFile,
        ):
            return None


def problem_name(problem: Position) -> str:
    """Trailing factors at position 0 are left out, so that adding a factor renames no problem."""
    return ".".join(["0", *map(str, np.trim_zeros(np.array(problem, int), "b"))])


def fit_key(problem: Position) -> str:
    return f"{FITS}/{problem_name(problem)}.npz"


def sampling_cells(study: Study, problem: Mapping[str, Any]) -> Iterator[tuple[Position, float]]:
    """The cells of a problem that sample, the best first: each one's position and temperature.

    `problem` holds the values of the problem's factors, and positions are along the solver's. The
    posterior's own temperature comes first, and then the solvers' `sampling_rank`.
    """
    ranked = []
    for position in positions(study, study.solver_factors):
        pairs = zip(study.solver_factors, position, strict=True)
        values = {name: study.factors[name][at] for name, at in pairs}
        solver = study.solver_at({**problem, **values})
        if (temperature := solver.sampled_temperature()) is not None:
            rank = temperature == _POSTERIOR_TEMPERATURE, *solver.sampling_rank()
            ranked.append((rank, position, temperature))
    for _, position, temperature in sorted(ranked, key=lambda entry: entry[0], reverse=True):
        yield position, temperature


def calls_users_code(loaded: LoadedStudy, problem: Position) -> bool:
    model = loaded.model(problem)
    return (_has_errors(model) or model.is_noisy) and loaded.model_code(problem) is not None


def _has_errors(model: Model) -> bool:
    return model.residual is not None or model.noise is not Noise.NONE


def measure_fit(loaded: LoadedStudy, request: FitRequest) -> StoredFit:
    """Call a problem's model at and around its best point, for the errors and the predictions."""
    problem, model = loaded.problem(request.problem), loaded.model(request.problem)
    values, limits = request.values[: model.size], model.space or model
    point = _point(model, values)
    has_sigma = model.noise not in (Noise.NONE, Noise.UNKNOWN)
    fit = StoredFit(
        values,
        request.cost,
        **vars(without_errors(model, point)),
        has_sigma=has_sigma,
        method=METHOD,
        noise=model.noise.value,
        is_deviance=has_sigma or model.loss.marginal is not None,
        is_robust=model.loss.is_robust,
        has_penalty=model.has_penalty,
        data_scale=model.data_scale if model.data_scale < np.inf else 0.0,
        ranges=limits.upper - limits.lower,
        is_log=model.space.is_log if model.space else np.zeros(model.size, bool),
    )
    if not _has_errors(model):
        remedy = ' If it is a log-likelihood, return that, and set returns = "log_likelihood".'
        fit.notes.append(
            "The problem gives only a cost, so there are no standard errors."
            + remedy * hasattr(problem, "returns")
        )
        if not model.is_noisy:
            return fit

    with loaded.surroundings(request.problem), Silence() as silence:
        if model.may_warn:
            model = model.lifted(silence)
        if model.is_noisy:
            if (stand_in := _add_average(fit, model, point)) is None:
                return fit
            model = stand_in
        residuals, cost = _residuals_and_cost(model, point)
        is_close = model.residual is None and abs(cost - request.cost) < _SAME_LOG_LIKELIHOOD
        if not (model.is_noisy or is_close or is_same_cost(model, cost, request.cost)):
            fit.notes.append(
                "The model no longer gives this run's cost, so there are no standard errors. If "
                f"you have edited it, use `lehr rerun STORE --outdated`. {REMEDIES}"
            )
            return fit
        vars(fit).update(vars(uncertainty(model, point, residuals)))
        if model.is_noisy:
            fit.notes.append(
                "The model is noisy, so the errors and the quality of the fit are those of its "
                "mean, measured over steps that stand clear of the noise."
            )
        _add_likelihood(fit, problem, model, point, cost)
        if model.observations is None:
            return fit
        _add_predictions(fit, model, model.observations, point, request.samples)
    _add_labels(fit, problem, loaded.inputs(problem), model.observations)
    return fit


def _add_average(fit: StoredFit, model: Model, point: np.ndarray) -> Model | None:
    """Average a noisy model. Returns a quiet stand-in, if one is wanted and can be had."""
    found = averaged(model, point, wants_model=_has_errors(model))
    fit.mean_cost, fit.cost_error, fit.averaged_calls = found.cost, found.error, found.calls
    fit.blur = found.widths
    if model.space is not None and fit.blur.any():
        fit.blur = np.abs(model.space.slopes(point)) @ found.widths
    if found.model is None and _has_errors(model):
        fit.notes.append(
            "The noisy model could not be measured around its best point, so there are no standard "
            "errors. That takes a continuous parameter, and without residuals at most 20."
        )
    return found.model


def _residuals_and_cost(model: Model, point: np.ndarray) -> tuple[np.ndarray, float]:
    """The data's residuals, which are none for a function that returns a log-likelihood."""
    if model.residual is not None:
        residuals = np.asarray(model.residual(point), float)
        return residuals[: model.loss.data_size], model.loss.total(residuals)
    if model.predict is None or model.observations is None:
        return np.empty(0), model.cost(point)
    predicted, sigmas = model.predict(point)
    return (predicted - model.observations.observed) / sigmas, model.cost(point)


def _add_likelihood(
    fit: StoredFit, problem: Problem, model: Model, point: np.ndarray, cost: float
) -> None:
    fit.log_likelihood, fit.evidence_offset = likelihood(model, point, cost)
    data, count = model.observations, float(model.free.size)
    if model.penalty_rank and data is not None:  # the effective number
        count = data.size - fit.freedom
    fit.parameters = count + (model.noise is Noise.UNKNOWN)
    content = data.observed.tobytes() if data else identity(getattr(problem, "data", None)).encode()
    # The probability of a count does not compare with a density.
    content += b"counts" * (model.noise is Noise.POISSON)
    fit.data_digest = hashlib.sha256(content).hexdigest()


def _prediction(model: Model, data: Data, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat prediction, and each datum's sigma as the likelihood has it."""
    if model.predict is not None:
        predicted, sigmas = model.predict(point)
    else:
        assert model.residual is not None
        predicted, sigmas = data.predicted(model.residual(point)), None
    if data.is_counts:
        sigmas = np.sqrt(predicted)
    elif sigmas is None:  # under a covariance, sigma^2 is the diagonal of factor @ factor.T
        sigmas = (
            1 / data.inverse_sigma if data.factor is None else np.linalg.norm(data.factor, axis=1)
        )
    return predicted, sigmas


def _add_predictions(
    fit: StoredFit, model: Model, data: Data, point: np.ndarray, samples: np.ndarray | None
) -> None:
    shape = data.rows, data.width
    predicted, sigmas = _prediction(model, data, point)
    fit.observed, fit.predicted = data.observed.reshape(shape), predicted.reshape(shape)
    if fit.has_sigma:
        fit.sigma = sigmas.reshape(shape)
    if samples is not None and data.size <= _MOST_DATA_IN_A_BAND:
        points = (_point(model, sample[: model.size]) for sample in samples)
        predictions = [_prediction(model, data, point)[0] for point in points]
        fit.band = np.nanquantile(predictions, [0.025, 0.975], axis=0).reshape(2, *shape)


def _add_labels(fit: StoredFit, problem: Problem, inputs: Inputs, data: Data) -> None:
    x, fit.x_label = problem.axis(inputs)
    fit.x = np.arange(data.rows) if x is None else x
    response = getattr(problem, "response", None) or []
    fit.responses = [response] if isinstance(response, str) else response
    if data.is_complex:
        fit.responses = [
            f"{name} ({part})"
            for name in fit.responses or ["value"]
            for part in ("real", "imaginary")
        ]


def _point(model: Model, values: np.ndarray) -> np.ndarray:
    """A solver's point for stored values. Rounding must not carry it over a constraint."""
    point = np.clip(
        values if model.space is None else model.space.point(values), model.lower, model.upper
    )
    return (
        point if model.region is None or model.region.holds(point) else model.region.towards(point)
    )

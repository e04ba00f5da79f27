"""A problem's best fit, with all that needs its model: errors, predictions, a predictive band.

A launch measures it and the store keeps it, so that reading a store runs no code.
"""

import functools
import io
import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from ..design import Study
from ..model import Model
from ..model.uncertainty import uncertainty, without_errors
from .loaded import LoadedStudy, Position, positions

MOST_FITS = 1000  # problems in a study
BAND_SAMPLES = 200


class FitRequest(NamedTuple):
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
    has_sigma: bool = False
    data_scale: float = 0.0
    ranges: np.ndarray = field(default_factory=_empty)
    is_log: np.ndarray = field(default_factory=_empty)
    observed: np.ndarray = field(default_factory=_empty)
    predicted: np.ndarray = field(default_factory=_empty)
    sigma: np.ndarray = field(default_factory=_empty)
    band: np.ndarray = field(
        default_factory=_empty
    )  # the 2.5% and 97.5% points of the samples' predictions
    x: np.ndarray = field(default_factory=_empty)
    x_label: str = "datum"
    responses: list[str] = field(default_factory=list)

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


def fit_key(problem: Position) -> str:
    """Trailing factors at position 0 are left out, so that adding a factor renames no fit."""
    name = ".".join(["0", *map(str, np.trim_zeros(np.array(problem, int), "b"))])
    return f"provenance/fits/{name}.npz"


def sampling_cells(study: Study, problem: Mapping[str, Any]) -> Iterator[tuple[Position, float]]:
    """Positions along the solver's factors that sample, with their temperature, the best first."""
    if "hold_temperature" not in study.to_json() and "tempering" not in study.to_json():
        return
    ranked = []
    for position in positions(study, study.solver_factors):
        pairs = zip(study.solver_factors, position, strict=True)
        solver: Any = study.solver_at(
            {**problem, **{name: study.factors[name][at] for name, at in pairs}}
        )
        if (temperature := solver.sampled_temperature()) is not None:
            effort = (
                solver.max_evaluations or 0,
                solver.sample_count * getattr(solver, "sample_interval", 1),
            )
            ranked.append(
                ((temperature == 2, solver.kind == "tempering", *effort), position, temperature)
            )
    for _, position, temperature in sorted(ranked, key=lambda entry: entry[0], reverse=True):
        yield position, temperature


def calls_users_code(loaded: LoadedStudy, problem: Position) -> bool:
    return (
        loaded.model(problem).residual is not None
        and loaded.problem(problem).inputs_key() in loaded.code
    )


def measure_fit(loaded: LoadedStudy, request: FitRequest) -> StoredFit:
    problem, model = loaded.problem(request.problem), loaded.model(request.problem)
    values, limits = request.values[: model.size], model.space or model
    point = _point(model, values)
    has_sigma = any(getattr(problem, name, None) is not None for name in ("sigma", "covariance"))
    fit = StoredFit(values, request.cost, **vars(without_errors(model, point)), has_sigma=has_sigma)
    fit.ranges, fit.data_scale = (
        limits.upper - limits.lower,
        model.data_scale if model.data_scale < np.inf else 0.0,
    )
    fit.is_log = model.space.is_log if model.space else np.zeros(model.size, bool)
    if model.residual is None:
        fit.notes.append("The problem gives only a cost, so there are no standard errors.")
        return fit
    with loaded.surroundings(request.problem), np.errstate(all="ignore"):
        residuals = np.asarray(model.residual(point), float)
        if not math.isclose(
            model.loss.total(residuals),
            request.cost,
            rel_tol=1e-3,
            abs_tol=1e-10 * fit.data_scale + 1e-300,
        ):
            fit.notes.append(
                "The model no longer gives this run's cost, so there are no standard "
                "errors. Rerun it."
            )
            return fit
        vars(fit).update(vars(uncertainty(model, point, residuals, has_sigma=has_sigma)))
        if (data := model.observations) is None:
            return fit
        shape = data.rows, data.width
        fit.observed, fit.predicted = (
            data.observed.reshape(shape),
            data.predicted(residuals).reshape(shape),
        )
        if has_sigma:
            fit.sigma = (
                1 / data.weights if data.factor is None else np.linalg.norm(data.factor, axis=1)
            ).reshape(shape)
        if request.samples is not None and data.size <= 10**5:
            drawn = [
                data.predicted(model.residual(_point(model, s[: model.size])))
                for s in request.samples
            ]
            fit.band = np.nanquantile(drawn, [0.025, 0.975], axis=0).reshape(2, *shape)
    x, fit.x_label = problem.axis(loaded.inputs(problem))
    fit.x = np.arange(data.rows) if x is None else x
    response = getattr(problem, "response", None) or []
    fit.responses = [response] if isinstance(response, str) else response
    if data.is_complex:
        fit.responses = [
            f"{name} ({part})"
            for name in fit.responses or ["value"]
            for part in ("real", "imaginary")
        ]
    return fit


def _point(model: Model, values: np.ndarray) -> np.ndarray:
    """A solver's point for stored values. Rounding must not carry it over a constraint."""
    point = np.clip(
        values if model.space is None else model.space.point(values), model.lower, model.upper
    )
    return (
        point if model.region is None or model.region.holds(point) else model.region.towards(point)
    )

"""Standard errors at a best point, and which parameters have none.

With J the Jacobian from `linearise`, the parameters' covariance is variance x inverse(J' J). The
variance of a residual is 1 if the likelihood is fully stated. If the noise is unknown, it is
chi-square over the degrees of freedom. Active bounds and constraints are held as equalities, and a
parameter that can move without changing the residuals is not determined.

Where no reason is given for a threshold here, it is a tuned choice.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .base import Model
from .differences import forward_differences
from .hessian import FURTHEST_BOUND, NEAR, NotFinite
from .linearisation import TooCoarse, linearise
from .noise import Noise
from .robust_errors import RobustTerms, robust_terms
from .space import WHOLE

# Why a parameter has no error.
FIXED, INTEGER, UNDETERMINED = "fixed", "whole number", "not determined"
AT_LOWER, AT_UPPER, AT_CONSTRAINT = "at lower bound", "at upper bound", "at a constraint"
SHORT_OF_MINIMUM = "The best run has not quite reached a minimum, so do not quote it yet."
TRY_TEMPERING = 'kind = "tempering" gives intervals.'

_METHODS = {
    Noise.KNOWN: "Errors are absolute: they take sigma as true.",
    Noise.POISSON: "Errors take the counts to vary as Poisson's law says.",
    **dict.fromkeys(
        (Noise.UNKNOWN, Noise.NONE), "Errors are scaled by the residuals, as no sigma is given."
    ),
    **dict.fromkeys(
        (Noise.FITTED, Noise.OWN), "Errors come from the curvature of the log-likelihood."
    ),
}

# They limit the time and memory of a dense singular value decomposition.
_MOST_PARAMETERS, _MOST_OF_A_JOINT_FIT = 1000, 3000
_MOST_ENTRIES = 5 * 10**7  # of a Jacobian: 400 MB
_MOST_FOR_HESSIAN = 100  # parameters, which take 20,000 model calls

# A bound or a constraint counts as active within `NEAR` of a standard error.
_NEAR_WITHOUT_ERRORS = 1e-7  # of the parameter's size; about the rounding of float32
_LEAST_RESIDUAL = 1e-7  # of the data's length: gives an exact fit a standard error to measure by
_FURTHEST_CONSTRAINT = 1e-4  # of the range, as `FURTHEST_BOUND` is
_NEGLIGIBLE = 1e-6  # in the constraints' unit normals, which come from finite differences

_RANK_MARGIN = 30  # a singular value counts as 0 up to this many times the Jacobian's error
# A parameter is undetermined if its component in the null space exceeds both of these.
_NULL_COMPONENT = 1e-4
_NULL_MARGIN = 100  # times the Jacobian's error

# A combination of parameters may be better known than each by more than this factor. Its variance
# then has under six digits in their covariance matrix.
_NEARLY_DEPENDENT = 1e5
NEARLY_DEPENDENT = (
    "The parameters are almost dependent, as when x is far from 0. That slows the search, and "
    "spoils any calculation of your own from their covariance. Subtract a typical value from x."
)

_LEAST_FLAT = 1e-6  # of the data's length: a smaller step may be flat by rounding, in an exact fit
_EMPTY_MEAN = 1e-3  # of a count

_DATA_FOR_FITTED_NOISE = 10  # for each parameter; with fewer, sigma is over 5% too small
_LEAST_FREEDOM = 0.5  # a penalty makes the degrees of freedom fractional; this few count as none
_FREEDOM_DECIMALS = 6  # rounding to these makes them whole where they should be

# A fit has not converged if the Gauss-Newton step that remains is longer than both of these.
_CONVERGED_ERRORS, _CONVERGED_IN_NOISE = 0.5, 1.5  # standard errors; the second for a noisy model
_CONVERGED_SHARE = 1e-6  # of the data's length, for an exact fit


@dataclass
class Uncertainty:
    """How well a fit determines its parameters, in the user's units. What is unknown is NaN.

    Attributes
    ----------
    remarks
        For each parameter, why it has no error, or else "".
    errors, correlation
        The parameters' standard errors and their correlation matrix.
    moves
        Only where the parameters are so nearly dependent that `correlation` loses its digits, or
        a constraint ties them: uncorrelated changes of the values, each of one error, as rows.
    chi_square, freedom
        The sum of the data's squared residuals, and its degrees of freedom. For counts that sum is
        the deviance.
    notes
        What the user should know about these numbers.
    """

    remarks: list[str]
    errors: np.ndarray
    correlation: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    moves: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    chi_square: float = math.nan
    freedom: float = math.nan
    notes: list[str] = field(default_factory=list)


def without_errors(model: Model, point: np.ndarray) -> Uncertainty:
    """What the bounds alone tell: which parameters are fixed, whole numbers, or at a bound."""
    ranges = np.where(model.upper - model.lower < np.inf, model.upper - model.lower, 1)
    sizes = np.minimum(ranges, np.maximum(np.abs(point), 1))
    remarks = _bound_remarks(model, point, _NEAR_WITHOUT_ERRORS * sizes)
    return Uncertainty(remarks, np.full(model.size, np.nan))


def uncertainty(model: Model, point: np.ndarray, residuals: np.ndarray) -> Uncertainty:
    """The uncertainty at a best point. `residuals` are the data's there, if it has any."""
    found = without_errors(model, point)
    size = len(model.continuous)
    if residuals.size:
        found.chi_square, found.freedom = float(residuals @ residuals), len(residuals) - size
    most = _MOST_FOR_HESSIAN if model.residual is None else _MOST_PARAMETERS
    if model.residual is not None and model.blocks is not None:
        most = _MOST_OF_A_JOINT_FIT
    if size > most or size * len(residuals) > _MOST_ENTRIES:
        found.notes.append("The problem is too large for standard errors.")
    elif size:
        try:
            _Linearised(model, point, found).fill(found)
        except NotFinite:
            found.notes.append(
                "The likelihood is noisy, or ends next to the best point as at an active "
                f"constraint, so there are no standard errors. {TRY_TEMPERING}"
            )
        except TooCoarse:
            found.notes.append(
                "The model's output is too coarse, beside the data's noise, for standard errors. "
                f"If it is rounded, have it give more digits. {TRY_TEMPERING}"
            )
    found.chi_square *= _residual_unit(model) ** 2
    return found


def _residual_unit(model: Model) -> float:
    """Beside a prior, residuals without a sigma are in units of the data's size."""
    data = model.observations
    return 1 / float(data.inverse_sigma[0]) if data and model.loss.marginal else 1.0


def _bound_remarks(model: Model, point: np.ndarray, near: np.ndarray) -> list[str]:
    """For each parameter the first remark that applies. It is at a bound if within `near` of it."""
    limits = model.space or model
    values = model.values(point)
    is_whole = model.is_whole
    if model.space is not None:  # to a solver, a tied parameter is on both its bounds
        near, is_whole = np.where(model.space.is_tied, -1, near), model.space.scales == WHOLE
    reasons = {
        FIXED: limits.lower == limits.upper,
        AT_LOWER: ((point - model.lower <= near) | (values == limits.lower)) & ~model.is_periodic,
        AT_UPPER: ((model.upper - point <= near) | (values == limits.upper)) & ~model.is_periodic,
        INTEGER: is_whole,
    }
    return np.select(list(reasons.values()), list(reasons), "").tolist()


def _keep_moves(found: Uncertainty, unit_rows: np.ndarray) -> None:
    """Set `moves` if the correlation matrix, unit_rows @ unit_rows', is all but singular."""
    known = np.flatnonzero(np.isfinite(found.errors))
    if known.size < 2:
        return
    axes, widths, _ = np.linalg.svd(unit_rows[known], full_matrices=False)
    is_thin = bool(widths.size) and widths[-1] * _NEARLY_DEPENDENT < 1
    if is_thin or len(widths) < len(known):
        found.moves = np.zeros((len(widths), len(found.errors)))
        found.moves[:, known] = (axes * widths).T * found.errors[known]
    if is_thin and len(widths) == len(known) and UNDETERMINED not in found.remarks:
        found.notes.append(NEARLY_DEPENDENT)


class _Decomposition(NamedTuple):
    """The singular value decomposition U S V' of a Jacobian, split at its numerical rank."""

    left: np.ndarray  # the columns of U whose singular values count
    values: np.ndarray  # those singular values
    right: np.ndarray  # their rows of V'
    null: np.ndarray  # the other rows of V': the moves that leave the residuals as they are


class _Linearised:
    """A model whose residuals are taken as linear in the continuous parameters, about a point.

    Each parameter is measured in its own unit: the change that moves the residuals a distance of 1.
    The Jacobian's columns then have length 1, so its rank does not depend on the user's units.
    """

    def __init__(self, model: Model, point: np.ndarray, found: Uncertainty) -> None:
        self._model = model
        self._point = point
        self._moved = model.continuous
        self._ranges = (model.upper - model.lower)[self._moved]
        self._is_noise_stated = model.noise not in (Noise.UNKNOWN, Noise.NONE)
        self._deviation = 1.0
        if not self._is_noise_stated:
            self._deviation = math.sqrt(found.chi_square / max(found.freedom, 1))
        self._data_length = math.sqrt(model.data_scale) if model.data_scale < np.inf else 0.0
        if (data := model.observations) is not None and model.noise is not Noise.POISSON:
            self._data_length = float(np.linalg.norm(data.whitened(data.observed)))
        if model.residual is None:
            self._data_length = 0.0

        linear = linearise(model, point, max(self._deviation, _LEAST_FLAT * self._data_length))
        self._residuals, self._data_size = linear.residuals, linear.data_size
        self._jacobian_error, self._flat = linear.error, linear.flat
        # The rows are scaled to weigh as they do in the cost, and the columns to a length of 1.
        self._weight = model.loss.data_weight(self._residuals)
        self._row_factors = np.ones(len(self._residuals))
        self._row_factors[: self._data_size] = math.sqrt(self._weight)
        self._deviation *= math.sqrt(self._weight)
        self._data_length *= math.sqrt(self._weight)
        jacobian = linear.jacobian * self._row_factors[:, np.newaxis]
        lengths = np.linalg.norm(jacobian, axis=0)
        self._has_effect = lengths > 0
        self._units = 1 / np.where(self._has_effect, lengths, 1)
        self._jacobian = jacobian * self._units

    def fill(self, found: Uncertainty) -> None:
        """Complete `found`, which comes with its chi-square and a first count of its freedom."""
        model = self._model
        near = self._near_distances()
        found.remarks = self._remarks_on_bounds(near)
        self._release_idle_bounds(found)
        found.notes += self._notes_on_flats()
        directions = self._free_directions(found, near)
        if not directions.size:
            found.freedom += len(self._moved)
            found.remarks = [remark or AT_CONSTRAINT for remark in found.remarks]
            return

        robust = None
        if model.loss.is_robust:
            residuals = self._residuals[: self._data_size]
            robust = robust_terms(model.loss, residuals, directions.shape[1], _residual_unit(model))
        svd = self._decomposed(directions, robust.curvature if robust else 1.0)
        if model.residual is not None:
            found.freedom = self._freedom(svd)
        if self._rests_on_a_mean_of_zero(svd):
            found.notes.append(
                "The best fit predicts 0 for some counts, and can go no lower, so there are no "
                f"standard errors. Bound what keeps it above 0. {TRY_TEMPERING}"
            )
            return
        variance = self._variance(found, robust)
        self._fill_errors(found, directions, svd, variance)
        found.notes = self._notes_on_method(found, variance, robust) + found.notes
        if self._is_short_of_minimum(directions, svd, variance):
            found.notes.append(SHORT_OF_MINIMUM)

    # Which way the parameters are free to move.

    def _near_distances(self) -> np.ndarray:
        """For each continuous parameter, the distance within which a limit counts as active.

        It is a small share of the error that the parameter would have if all others were held,
        which is its unit times the standard deviation of a residual.
        """
        return NEAR * max(self._deviation, _LEAST_RESIDUAL * self._data_length) * self._units

    def _remarks_on_bounds(self, near: np.ndarray) -> list[str]:
        reach = np.zeros(self._model.size)
        reach[self._moved] = np.minimum(near * self._has_effect, FURTHEST_BOUND * self._ranges)
        return _bound_remarks(self._model, self._point, reach)

    def _release_idle_bounds(self, found: Uncertainty) -> None:
        """A bound holds nothing where the free parameters can undo all that leaving it does.

        A search along a flat valley, as of a + c, often ends where that meets a bound.
        """
        remarks = np.array(found.remarks)[self._moved]
        is_free, is_held = remarks == "", np.isin(remarks, [AT_LOWER, AT_UPPER]) & self._has_effect
        if self._model.region is not None or not (is_free.any() and is_held.any()):
            return
        free, held = self._jacobian[:, is_free], self._jacobian[:, is_held]
        least = _RANK_MARGIN * self._jacobian_error
        misses = np.linalg.norm(held - free @ np.linalg.lstsq(free, held, least)[0], axis=0)
        for at in self._moved[is_held][misses < least]:
            found.remarks[at] = ""

    def _free_directions(self, found: Uncertainty, near: np.ndarray) -> np.ndarray:
        """An orthonormal basis of the moves that no active bound, order or constraint forbids.

        Its columns span the null space of the active constraints' normals, among the parameters
        that are at no bound. `found` gets a note of those constraints, and a remark for each
        parameter that they leave no room to move.
        """
        from scipy.linalg import null_space

        is_free = np.equal(found.remarks, "")[self._moved]
        basis = np.eye(len(is_free))[:, is_free]
        space = self._model.space
        if space is None or not (self._model.region or space.runs) or not basis.size:
            return basis

        steps = np.minimum(near, _FURTHEST_CONSTRAINT * self._ranges)
        margins, changes = self._margins_and_changes(basis, steps[is_free])
        reach = np.linalg.norm(changes, axis=1)
        region, texts = self._model.region, np.array(self._margin_texts())
        is_active = margins <= reach  # such a step could use up the margin
        is_active = (is_active | np.isin(texts, region.pinching if region else [])) & (reach > 0)
        if not is_active.any():
            return basis
        is_named = is_active.copy()
        for margin, (at, side) in region.tied_bounds.items() if region else ():
            if region and is_active[place := margin - len(region.texts)]:
                found.remarks[at], is_named[place] = AT_LOWER if side > 0 else AT_UPPER, False
        if active := "; ".join(dict.fromkeys(texts[is_named].tolist())):
            found.notes.append(f"Active, and held as an equality for the errors: {active}.")

        normals = changes[is_active] * (self._units / steps)[is_free]
        unit_normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        basis = basis @ null_space(unit_normals, _NEGLIGIBLE)
        for at in self._moved[is_free & (np.linalg.norm(basis, axis=1) < _NEGLIGIBLE)]:
            found.remarks[at] = AT_CONSTRAINT
        return basis

    def _margins_and_changes(
        self, basis: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`Model.margins` at the point, and their changes over a step along each column of `basis`.

        The changes are central differences, with a row for each margin.
        """

        def margins(shift: np.ndarray) -> np.ndarray:
            point = self._point.copy()
            point[self._moved] += basis @ shift
            return self._model.margins(point)

        no_shift = np.zeros(len(steps))
        here = margins(no_shift)
        ahead = forward_differences(margins, no_shift, here, steps)
        behind = forward_differences(margins, no_shift, here, -steps)
        return here, (ahead + behind) / 2 * steps

    def _margin_texts(self) -> list[str]:
        """What the user calls each of `Model.margins`."""
        space, region = self._model.space, self._model.region
        assert space is not None
        texts = []
        for run in space.runs:
            array_name = space.names[run.start].partition("[")[0]
            texts += [f"the order of {array_name}"] * (run.stop - run.start - 1)
        return texts + region.texts if region else texts

    # The errors.

    def _decomposed(self, directions: np.ndarray, curvature: float) -> _Decomposition:
        """Decompose the Jacobian J along the free directions.

        The data's rows are scaled by the root of the loss's curvature, and a penalty's are not. So
        J' J is half the cost's expected Hessian.
        """
        jacobian = self._jacobian @ directions
        jacobian[: self._data_size] *= math.sqrt(curvature)
        rows, columns = jacobian.shape
        # With fewer rows than columns, only the full V holds all of the null space.
        left, values, right = np.linalg.svd(jacobian, full_matrices=rows < columns)
        rank = int((values > _RANK_MARGIN * self._jacobian_error).sum())
        return _Decomposition(left[:, :rank], values[:rank], right[:rank], right[rank:])

    def _rests_on_a_mean_of_zero(self, svd: _Decomposition) -> bool:
        """Whether counts that are predicted to be all but 0 pin a direction of their own.

        That is an active constraint, whose information is infinite. A count of 0 has the squared
        residual of its mean, and the squared length of its row in U is its leverage.
        """
        data = self._model.observations
        if data is None or not data.is_counts:
            return False
        is_empty = (data.observed == 0) & (self._residuals[: data.size] ** 2 < _EMPTY_MEAN)
        return bool((svd.left[: data.size][is_empty] ** 2).sum() > 0.5)

    def _freedom(self, svd: _Decomposition) -> float:
        """The number of data, less the trace of the hat matrix U U' over the data's rows.

        That trace is the effective number of parameters: the rank, or less if there is a penalty.
        """
        effective_parameters = float((svd.left[: self._data_size] ** 2).sum())
        return round(self._data_size - effective_parameters, _FREEDOM_DECIMALS)

    def _variance(self, found: Uncertainty, robust: RobustTerms | None) -> float:
        """The factor that turns the data's inverse(J' J) into a covariance, or else NaN."""
        if robust is None and self._is_noise_stated:
            return 1.0
        if not found.freedom > _LEAST_FREEDOM:
            return math.nan
        if robust is None and self._model.penalty_rank:
            # The penalty is a prior relative to the noise, so its rows tell of that noise too.
            freedom = self._data_size + self._model.penalty_rank - len(self._model.free)
            return float(self._residuals @ self._residuals) / max(freedom, 1)
        if robust is None:
            return self._weight * found.chi_square / found.freedom
        # J' J holds the curvature once, which is undone here. Fitting makes the residuals too small
        # by freedom / data, as it does for squares.
        return self._weight * robust.variance * (robust.curvature * self._data_size / found.freedom)

    def _fill_errors(
        self, found: Uncertainty, directions: np.ndarray, svd: _Decomposition, variance: float
    ) -> None:
        """Set the errors and correlations, and remark on the parameters that are not determined.

        With D the free directions, the covariance is variance x R R' for R = D V inverse(S). So a
        row's length in R gives an error, and the cosine between two rows is a correlation.

        A prior's width does not follow the data's noise. Its rows have the variance 1, so then R is
        D V inverse(S) U', with each column times its own row's standard deviation.
        """
        model = self._model
        moved, directions, units, ranges = self._with_tied(found, directions)
        root, deviation = directions @ svd.right.T / svd.values, math.sqrt(variance)
        if model.space is not None and model.has_penalty and variance != 1:
            deviations = np.where(np.arange(len(svd.left)) < self._data_size, deviation, 1)
            spread = np.linalg.qr(svd.left * np.nan_to_num(deviations)[:, np.newaxis], mode="r")
            root, deviation = root @ np.transpose(spread), 1.0 if variance >= 0 else math.nan
        lengths = np.linalg.norm(root, axis=1)
        errors = lengths * units * deviation

        null_components = np.linalg.norm(directions @ svd.null.T, axis=1)
        is_null = null_components > max(_NULL_COMPONENT, _NULL_MARGIN * self._jacobian_error)
        for at in moved[is_null | (errors > ranges)]:
            found.remarks[at] = found.remarks[at] or UNDETERMINED
        has_error = np.equal(found.remarks, "")

        found.errors[moved] = errors
        if model.space is not None:  # an error in ln(x), times x, is the error in x
            found.errors *= np.where(model.space.is_log, model.values(self._point), 1)
        found.errors[~has_error] = np.nan

        unit_rows = np.full((model.size, len(svd.values)), np.nan)
        unit_rows[moved] = root / np.where(lengths > 0, lengths, 1)[:, np.newaxis]
        both_have_errors = np.outer(has_error, has_error)
        found.correlation = np.where(both_have_errors, unit_rows @ unit_rows.T, np.nan)
        _keep_moves(found, unit_rows)

    def _with_tied(
        self, found: Uncertainty, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The positions, free directions, units and ranges of the moved and the tied parameters."""
        space = self._model.space
        if space is None or not space.ties:
            return self._moved, directions, self._units, self._ranges
        tied = np.flatnonzero(space.is_tied)
        is_free = np.linalg.norm(directions, axis=1) > 0
        slopes = space.slopes(self._point)[np.ix_(tied, self._moved)] * self._units * is_free
        units = np.linalg.norm(slopes, axis=1)
        followed = slopes / np.where(units > 0, units, 1)[:, np.newaxis] @ directions
        for at in tied[np.linalg.norm(followed, axis=1) < _NEGLIGIBLE]:
            found.remarks[at] = found.remarks[at] or AT_CONSTRAINT
        return (
            np.r_[self._moved, tied],
            np.vstack([directions, followed]),
            np.r_[self._units, units],
            np.r_[self._ranges, (space.upper - space.lower)[tied]],
        )

    # What to tell the user.

    def _is_short_of_minimum(
        self, directions: np.ndarray, svd: _Decomposition, variance: float
    ) -> bool:
        """Whether a Gauss-Newton step would still move the fit by enough to matter.

        With g half the cost's gradient, the step moves the residuals a distance |inverse(S) V' g|.
        One standard error moves them sqrt(variance). A loss with a corner has no gradient at its
        minimum, and is not judged.
        """
        loss = self._model.loss
        if loss.function.has_corner or math.isnan(variance):
            return False
        loss_slopes, _ = loss.slopes(self._residuals)
        gradient = directions.T @ (
            self._jacobian.T @ (loss_slopes * self._residuals / self._row_factors)
        )
        distance = float(np.linalg.norm(svd.right @ gradient / svd.values))
        errors = _CONVERGED_IN_NOISE if self._model.is_noisy else _CONVERGED_ERRORS
        return distance > max(errors * math.sqrt(variance), _CONVERGED_SHARE * self._data_length)

    def _notes_on_flats(self) -> list[str]:
        model, notes = self._model, []
        for column, ends in self._flat.items():
            at = self._moved[column]
            if ends == (model.lower[at], model.upper[at]):
                continue
            name = model.space.names[at] if model.space else f"weight {at}"
            low, high = np.exp(ends) if model.space and model.space.is_log[at] else ends
            size = max(abs(low), abs(high)) / (high - low) if high - low < math.inf else 1
            digits = 4 + max(math.ceil(math.log10(size)), 0)
            notes.append(f"Every {name} from {low:.{digits}g} to {high:.{digits}g} fits as well.")
        return notes

    def _notes_on_method(
        self, found: Uncertainty, variance: float, robust: RobustTerms | None
    ) -> list[str]:
        model, remarks = self._model, found.remarks
        if robust is not None and math.isnan(robust.variance):
            return robust.notes
        if math.isnan(variance):
            return [
                "No degrees of freedom are left to scale the errors by. Give sigma, or more data."
            ]
        if robust is not None:
            notes = [
                f"Errors are those of a robust estimate, from the residuals under the "
                f"{model.loss.name} loss; sigma only weighs the data.",
                *robust.notes,
            ]
        else:
            notes = [_METHODS[model.noise]]
        data, fitted = model.observations, len(self._moved)
        if model.noise is Noise.FITTED and data and data.size < _DATA_FOR_FITTED_NOISE * fitted:
            notes.append(
                f"Warning: with only {data.size} data for {fitted} parameters, a sigma that is "
                f"fitted comes out too small, and so do the errors. {TRY_TEMPERING}"
            )
        if model.residual is None and UNDETERMINED in remarks:
            notes.append(
                "Where it is flat or has a corner, as with abs(), there is no such error. "
                f"{TRY_TEMPERING} If an input is far from 0, subtract a typical value."
            )
        if model.noise is Noise.NONE and model.space is not None and model.has_penalty:
            notes.append(
                "These data are too few to tell their noise, so the prior is weighed as if sigma "
                "were 1. Give sigma."
            )
        if self._model.has_penalty:
            notes.append(
                "The penalty counts as prior knowledge: it narrows the errors, and they "
                "leave out its bias."
            )
        if {AT_LOWER, AT_UPPER, INTEGER} & set(remarks):
            notes.append(
                "Parameters at a bound, and whole numbers, are held fixed for the others' errors."
            )
        return notes

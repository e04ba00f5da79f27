"""After the runs: measure and store the fit of each problem whose best run has changed.

A problem is one combination of the factors that change the model or its data. Its fit holds the
standard errors and the predictions at its best run.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import threadpoolctl

from ...storage import Block, Damaged, Index, Store
from ...studies.execution import (
    BAND_SAMPLES,
    METHOD,
    MOST_FITS,
    FitRequest,
    LoadedStudy,
    StoredFit,
    calls_users_code,
    fit_key,
    is_closed,
    measure_fit,
    sampling_cells,
)
from ..cluster.executor import Executor
from ..formatting import count, say
from ..worker.job import Job
from ..worker.task import work_on_request

_MOST_CHAINS = 8  # replicates that are read for a predictive band; an arbitrary limit


class _Run(NamedTuple):
    """A done run. Runs compare by cost, and equal costs by where they lie in the store."""

    cost: float
    block: Index
    place: int


def missing_fits(store: Store, loaded: LoadedStudy, *, resampled: bool = False) -> list[FitRequest]:
    """The fits that the store lacks, or has by an earlier method or for another run than the best.

    `resampled` says that runs have been computed. If the store holds samples, every fit is then
    measured again: its predictive band may have changed, even where the best run has not.
    """
    study = loaded.study
    if study.is_simulation or study.problem_type.is_combinatorial:
        return []
    if math.prod(len(study.factors[name]) for name in study.problem_factors) > MOST_FITS:
        return []
    if is_closed(store.attrs):  # today's model may not give its costs
        return []
    try:
        return list(_requests(store, loaded, resampled))
    except Damaged:  # `status --verify` reports it
        return []


def _requests(store: Store, loaded: LoadedStudy, resampled: bool) -> Iterator[FitRequest]:
    has_samples = "samples" in store.layout.grids
    axes = [store.layout.dims.index(name) for name in loaded.study.problem_factors]
    for problem, best in sorted(_best_runs(store, axes).items()):
        stored = StoredFit.from_bytes(store.location.read(fit_key(problem)))
        is_current = stored is not None and (stored.cost, stored.method) == (best.cost, METHOD)
        if not is_current or (resampled and has_samples):
            weights = Block(store, best.block).value("best_weights", best.place)
            samples = _samples(store, loaded, problem) if has_samples else None
            yield FitRequest(problem, weights, best.cost, samples)


def _best_runs(store: Store, axes: list[int]) -> dict[Index, _Run]:
    """The best run of each problem that has one, by the problem's position along `axes`."""
    layout = store.layout
    shape = [layout.shape[axis] for axis in axes]
    numbering = np.arange(math.prod(shape)).reshape(shape)  # at most MOST_FITS entries
    best: dict[Index, _Run] = {}
    for index in layout.blocks():
        costs = Block(store, index).scalars("best_cost")
        places = np.flatnonzero(np.isfinite(costs))
        if not places.size:
            continue
        places = places[np.argsort(costs[places], kind="stable")]
        problems = layout.runs_of(index)[places][:, axes]
        # The costs ascend, so the first row of each problem is its best run in this block.
        _, first_rows = np.unique(numbering[tuple(problems.T)], return_index=True)
        for row in first_rows:
            problem = tuple(problems[row].tolist())
            run = _Run(float(costs[places[row]]), index, int(places[row]))
            best[problem] = min(best.get(problem, run), run)
    return best


def _samples(store: Store, loaded: LoadedStudy, problem: Index) -> np.ndarray | None:
    """At most BAND_SAMPLES evenly spaced samples, from the problem's best sampler that has any."""
    study, layout = loaded.study, store.layout
    position = dict(zip(study.problem_factors, problem, strict=True))
    values = {name: study.factors[name][at] for name, at in position.items()}
    for solver_position, _temperature in sampling_cells(study, values):
        position |= dict(zip(study.solver_factors, solver_position, strict=True))
        cell = [position[dim] for dim in layout.dims[:-1]]
        samples: list[np.ndarray] = []
        for replicate in range(min(study.replicates, _MOST_CHAINS)):
            index, place = layout.place_of((*cell, replicate))
            chain = Block(store, index).value("samples", place)
            samples.extend(chain[np.isfinite(chain[:, 0])])  # a short chain is padded with NaN
        if samples:
            stride = math.ceil(len(samples) / BAND_SAMPLES)
            return np.array(samples[::stride])
    return None


def _fit_or_fault(loaded: LoadedStudy, request: FitRequest) -> StoredFit | str:
    """One problem's numerical trouble must not cost the others their errors."""
    try:
        return measure_fit(loaded, request)
    except (ArithmeticError, np.linalg.LinAlgError) as error:
        return f"{type(error).__name__}: {error}"


def store_fits(
    store: Store,
    loaded: LoadedStudy,
    requests: list[FitRequest],
    job: Job,
    get_executor: Callable[[int], Executor],
) -> int:
    """Measure and store fits. Returns how many were stored.

    Those that call users' code are measured in a worker's sandbox, as a run is. Only then is
    `get_executor` called, with their number.
    """
    local: list[FitRequest] = []
    remote: list[FitRequest] = []
    for request in requests:
        if calls_users_code(loaded, request.problem):
            remote.append(request)
        else:
            local.append(request)
    executor = get_executor(len(remote)) if remote else None  # its workers start meanwhile
    with threadpoolctl.threadpool_limits(1):  # BLAS rounds differently on several threads
        fits: list[StoredFit | str] = [_fit_or_fault(loaded, request) for request in local]
    if executor is not None:
        calls = [(job, request) for request in remote]
        fits += executor.map(f"{job.topic}-fit", work_on_request, calls)

    job.claim.check(store.location)
    faults = []
    for request, fit in zip(local + remote, fits, strict=True):
        if isinstance(fit, StoredFit):
            store.location.write(fit_key(request.problem), fit.to_bytes())
        else:
            faults.append(fit)
    if faults:
        say(
            f"The standard errors of {count(len(faults), 'problem')} were not found: "
            f"{faults[0]}. The next launch tries again."
        )
    return len(fits) - len(faults)

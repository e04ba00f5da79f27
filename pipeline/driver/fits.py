"""After the runs: measure and store the fit of each problem whose best run has changed."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import threadpoolctl

from ...storage import Block, Damaged, Index, Store
from ...studies.execution import (
    BAND_SAMPLES,
    MOST_FITS,
    FitRequest,
    LoadedStudy,
    StoredFit,
    calls_users_code,
    fit_key,
    measure_fit,
    positions,
    sampling_cells,
)
from ..cluster.connection import Cluster
from ..formatting import count, say
from ..worker.job import Job
from ..worker.task import work_on_fit


def missing_fits(store: Store, loaded: LoadedStudy, *, resampled: bool = False) -> list[FitRequest]:
    """`resampled` says that chains may have changed, even where the best run has not."""
    study = loaded.study
    if math.prod(len(study.factors[name]) for name in study.problem_factors) > MOST_FITS:
        return []
    try:
        return list(_requests(store, loaded, resampled and "samples" in store.layout.grids))
    except Damaged:  # `status --verify` reports it
        return []


def _requests(store: Store, loaded: LoadedStudy, is_all: bool) -> Iterator[FitRequest]:
    study, layout = loaded.study, store.layout
    axes = [layout.dims.index(name) for name in study.problem_factors]
    best: dict[Index, tuple[float, Index, int]] = {}
    for index in layout.blocks():
        costs = Block(store, index).scalars("best_cost")
        places = np.argsort(costs, kind="stable")[: np.isfinite(costs).sum()]
        problems = layout.runs_of(index)[places][:, axes]
        for first in np.unique(problems @ 1009.0 ** np.arange(len(axes)), return_index=True)[1]:
            problem, found = (
                tuple(problems[first].tolist()),
                (float(costs[places[first]]), index, int(places[first])),
            )
            best[problem] = min(best.get(problem, found), found)
    for problem in positions(study, study.problem_factors):
        stored = StoredFit.from_bytes(store.location.read(fit_key(problem)))
        if problem in best and (is_all or stored is None or stored.cost != best[problem][0]):
            cost, index, place = best[problem]
            values = Block(store, index).value("best_weights", place)
            yield FitRequest(problem, values, cost, _samples(store, loaded, problem))


def _samples(store: Store, loaded: LoadedStudy, problem: Index) -> np.ndarray | None:
    study, layout = loaded.study, store.layout
    at = dict(zip(study.problem_factors, problem, strict=True))
    for cell, _ in sampling_cells(study, {name: study.factors[name][k] for name, k in at.items()}):
        at |= dict(zip(study.solver_factors, cell, strict=True))
        chains = []
        for replicate in range(min(study.replicates, 8)):
            index, place = layout.place_of((*(at[dim] for dim in layout.dims[:-1]), replicate))
            chain = Block(store, index).value("samples", place)
            chains += list(chain[np.isfinite(chain[:, 0])])
        if chains:
            return np.array(chains[:: -(-len(chains) // BAND_SAMPLES)])
    return None


def store_fits(
    store: Store,
    loaded: LoadedStudy,
    requests: list[FitRequest],
    job: Job,
    cluster: Callable[[int], Cluster],
) -> int:
    """Returns how many were stored. Users' code runs in a worker's sandbox, as for a run."""
    remote = [request for request in requests if calls_users_code(loaded, request.problem)]
    sent = {request.problem for request in remote}
    workers = cluster(len(remote)) if remote else None
    with threadpoolctl.threadpool_limits(1):
        found: list[StoredFit | str] = [
            measure_fit(loaded, r) for r in requests if r.problem not in sent
        ]
    if workers is not None:
        found += workers.map(
            f"lehr-{job.claim.token}-fit", work_on_fit, [(job, request) for request in remote]
        )
    job.claim.check(store.location)
    for request, fit in zip(
        [r for r in requests if r.problem not in sent] + remote, found, strict=True
    ):
        if isinstance(fit, StoredFit):
            store.location.write(fit_key(request.problem), fit.to_bytes())
    if faults := [fit for fit in found if isinstance(fit, str)]:
        say(
            f"The standard errors of {count(len(faults), 'problem')} were not found: "
            f"{faults[0]}. The next launch tries again."
        )
    return len(found) - len(faults)

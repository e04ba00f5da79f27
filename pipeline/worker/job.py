"""What a launch tells its workers, and what they keep between its tasks."""

import functools
import importlib.metadata
import inspect
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import threadpoolctl

from ... import storage, studies
from ...storage import Claim, Store, StoreError, locate
from ...studies.execution import LoadedStudy
from ...studies.jit import hash_of_sources
from ..errors import LaunchError
from ..processes import wants_threads
from ..results.selection import Selection
from ..results.stored_study import stored_study, with_stored_data


class Job(NamedTuple):
    """Small, because every task carries it. The study and its data travel through the store."""

    url: str
    claim: Claim
    selection: Selection
    timeout: float | None
    code: bytes  # the user's functions, pickled; empty if there are none
    build: str
    models: str = ""  # a hash of the sources of the user's functions

    @property
    def is_sandboxed(self) -> bool:
        return bool(self.code) or self.timeout is not None

    @property
    def topic(self) -> str:
        """Under which Dask carries this launch's news."""
        return f"lehr-{self.claim.token}"


@functools.cache
def build() -> str:
    """What must be equal on the driver and its workers."""
    folders = (
        Path(__file__).parents[1],
        *(Path(inspect.getfile(package)).parent for package in (storage, studies)),
    )
    hashes = [hash_of_sources(folder.rglob("*.py"))[:6] for folder in folders]
    return f"lehr {importlib.metadata.version('lehr')} ({''.join(hashes)})"


def _patiently() -> Iterator[None]:
    for pause in (0, 0.1, 1):
        time.sleep(pause)
        yield


def check_store(job: Job) -> None:
    """Refuse a worker that would write somewhere else."""
    try:
        is_visible = any(job.claim.is_visible(locate(job.url)) for _ in _patiently())
    except (OSError, StoreError) as error:
        raise LaunchError(f"it cannot read {job.url}: {error}") from None
    if not is_visible:
        raise LaunchError(
            f"it does not see the store at {job.url}. Put the store on a file system that every "
            "worker shares at that path, or in S3."
        )


def check_build(wanted: str) -> None:
    """Refuse a worker that would compute something else."""
    if build() != wanted:
        raise LaunchError(f"it has {build()}, not {wanted}. Install the same lehr everywhere.")


class JobContext:
    """A thread's own view of a job: a model has working space, so threads cannot share one."""

    _current = threading.local()

    def __init__(self, job: Job) -> None:
        check_build(job.build)
        check_store(job)
        self.job, self.store = job, Store.open(job.url)
        self.study = stored_study(self.store)
        self._loaded: LoadedStudy | None = None

    @classmethod
    def of(cls, job: Job) -> "JobContext":
        context = getattr(cls._current, "context", None)
        if context is None or context.job.claim != job.claim:
            context = cls._current.context = cls(job)
        return context

    def loaded(self) -> LoadedStudy:
        """The study with its models. This runs the user's code, if there is any."""
        if self._loaded is None:
            import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

            # Workers already fill the cores, and BLAS rounds differently on several threads.
            if not (self.job.code and wants_threads()):
                threadpoolctl.threadpool_limits(1, user_api="blas")
            code = cloudpickle.loads(self.job.code) if self.job.code else {}
            self._loaded = with_stored_data(self.store, self.study, code)
        return self._loaded

    def check_claim(self) -> None:
        self.job.claim.check(self.store.location)

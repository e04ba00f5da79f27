"""What a launch tells its workers, and what they keep between its tasks."""

import functools
import hashlib
import importlib.metadata
import inspect
import os
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

import threadpoolctl

from ... import storage, studies
from ...storage import Claim, Store, StoreError, locate
from ...studies.execution import LoadedStudy, Repeats
from ...studies.jit import hash_of_sources
from ...studies.user_code import unpacked
from ..errors import LaunchError, StoreOutOfReach
from ..processes import wants_threads
from ..results.outputs import stored_outputs
from ..results.selection import Selection
from ..results.stored_study import stored_study, with_stored_data

# Seconds before each look for the launch's record, which a network file system may show late.
_VISIBILITY_PAUSES = (0, 0.1, 1)
_HASH_DIGITS = 6  # for each package. Users read them in messages, so they are few


class Job(NamedTuple):
    """A launch as its workers see it.

    Every task carries it, so it is small: the study and its data travel through the store.
    """

    url: str  # of the store
    claim: Claim  # the launch's right to write the store
    selection: Selection
    timeout: float | None  # seconds for a run
    code: bytes  # the user's functions, pickled; empty if there are none
    build: str  # the driver's `build()`
    models_hash: str  # of the sources of the user's functions

    @property
    def is_sandboxed(self) -> bool:
        return needs_sandbox(self.code, self.timeout)

    @property
    def topic(self) -> str:
        """The name under which this launch's events are published. Its task keys begin with it."""
        return f"lehr-{self.claim.token}"

    def private_folder(self, run: tuple[int, ...]) -> Path:
        """Where a run works under `private_folder`. The worker knows it even if the run crashes."""
        store = hashlib.sha256(os.fsencode(f"{os.getuid()} {self.url}")).hexdigest()[:12]
        name = f"lehr-run-{store}-{'.'.join(map(str, run))}@{self.claim.token[:12]}"
        return Path(tempfile.gettempdir(), name)


def needs_sandbox(code: bytes, timeout: float | None) -> bool:
    """Whether runs need a child process: users' code may crash, and only a kill can stop a run."""
    return bool(code) or timeout is not None


@functools.cache
def build() -> str:
    """lehr's version and a hash of its sources. The driver and its workers must agree on it."""
    folders = (
        Path(__file__).parents[1],
        *(Path(inspect.getfile(package)).parent for package in (storage, studies)),
    )
    hashes = [hash_of_sources(folder.rglob("*.py"))[:_HASH_DIGITS] for folder in folders]
    return f"lehr {importlib.metadata.version('lehr')} ({''.join(hashes)})"


def check_store(job: Job) -> None:
    """Refuse a worker that finds another store, or none, at the job's URL."""
    try:
        for pause in _VISIBILITY_PAUSES:
            time.sleep(pause)
            if job.claim.is_visible(locate(job.url)):
                return
    except (OSError, StoreError) as error:
        raise StoreOutOfReach(f"it cannot read {job.url}: {error}") from None
    raise StoreOutOfReach(
        f"it does not see the store at {job.url}. Put the store on a file system that every "
        "worker shares at that path, or in S3."
    )


def check_build(wanted: str) -> None:
    """Refuse a worker whose lehr differs from the driver's."""
    if build() != wanted:
        raise LaunchError(f"it has {build()}, not {wanted}. Install the same lehr everywhere.")


class JobContext:
    """A job with its `store` open and its `study` read.

    Each thread has its own, because a model has working arrays that threads cannot share.
    """

    _this_thread = threading.local()

    def __init__(self, job: Job) -> None:
        check_build(job.build)
        check_store(job)
        self.job = job
        self.store = Store.open(job.url)
        self.study = stored_study(self.store)
        self.declared = stored_outputs(self.store)
        self.repeats = Repeats()
        self._loaded: LoadedStudy | None = None

    @classmethod
    def of(cls, job: Job) -> "JobContext":
        """This thread's context, which it keeps for as long as its tasks are of the same launch."""
        context = getattr(cls._this_thread, "context", None)
        if context is None or context.job.claim != job.claim:
            context = cls._this_thread.context = cls(job)
        return context

    def loaded(self) -> LoadedStudy:
        """The study with its models. This runs the user's code, if there is any."""
        if self._loaded is None:
            import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be limited)

            # Workers already fill the cores, and BLAS rounds differently on several threads.
            if not (self.job.code and wants_threads()):
                threadpoolctl.threadpool_limits(1, user_api="blas")
            code = unpacked(self.job.code) if self.job.code else {}
            self._loaded = with_stored_data(self.store, self.study, code)
        return self._loaded

    def reopen(self) -> None:
        """See the store as it is now: the driver may have made room for more outputs."""
        store = Store.open(self.job.url)
        self.store, self.declared = store, stored_outputs(store)

    def check_claim(self) -> None:
        """Raise StoreError if the launch is over, or another has taken the store."""
        self.job.claim.check(self.store.location)

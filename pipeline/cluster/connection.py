"""The workers of a launch: a local cluster, a scheduler's, or those of the caller's client."""

import contextlib
import os
import pickle
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..errors import LaunchError
from ..options import Options
from .local_cluster import LocalWorkers, local_cluster, quiet_dask
from .threads import Threads, threads

_CONNECT_SECONDS = 10
_MOST_THREADS = 8


@dataclass(frozen=True)
class Cluster:
    client: Any
    local: LocalWorkers | None = None
    set_aside: dict[str, str] = field(default_factory=dict)  # by address, why

    def workers(self) -> dict[str, int]:
        """The threads of each worker. Dead local workers are replaced on the way."""
        if self.local is not None:
            self.local.replace_dead()
        try:
            if self.client.status != "running":
                raise OSError
            return dict(self.client.nthreads())
        except (OSError, RuntimeError):
            raise LaunchError(
                "The scheduler is gone. Start it again; what is done is kept."
            ) from None

    def able(self) -> list[str] | None:
        """The workers that may be given tasks; None for all."""
        return sorted(self.workers().keys() - self.set_aside.keys()) if self.set_aside else None

    def submit(self, key: str, call: tuple[Any, ...], workers: list[str] | None) -> Any:
        """`call` is a function and its arguments. A worker that refuses returns [address, why]."""
        if isinstance(self.client, Threads):
            return self.client.call(*call)
        return self.client.submit(_envelope(), pickle.dumps(call), key=key, workers=workers or None)

    def map(
        self, key: str, function: Callable[..., Any], calls: list[tuple[Any, ...]]
    ) -> list[Any]:
        """Each call's result, or as text why it has none."""
        import distributed

        able = self.able()
        futures = [
            self.submit(f"{key}-{k}", (function, *call), able) for k, call in enumerate(calls)
        ]
        results = []
        for future in futures:
            while not future.done():
                if not self.workers().keys() & set(able or ()) and able:
                    future.cancel()
                with contextlib.suppress(TimeoutError, distributed.CancelledError):
                    future.exception(timeout=0.25)
            result = future.result() if future.status == "finished" else "its worker was lost"
            results.append(result[1] if isinstance(result, list) else result)
            future.release()
        return results

    def check_workers(self, check: Callable[..., None], *arguments: Any) -> None:
        """Call a check on every worker of an outside cluster, and pass on its refusal."""
        if self.local is None and not isinstance(self.client, Threads):
            parcel = pickle.dumps((check, *arguments))
            for worker, answer in self.client.run(_envelope(), parcel, on_error="ignore").items():
                if answer:
                    raise LaunchError(f"Worker {worker} cannot take part: {answer[1]}")


def _envelope() -> Callable[..., Any]:
    """A nested function travels by value, so the scheduler needs no lehr to pass it on."""

    def lehr_task(parcel: bytes, dask_worker: Any = None) -> Any:
        import distributed

        address = (dask_worker or distributed.get_worker()).address
        try:
            function, *arguments = pickle.loads(parcel)
        except (ImportError, AttributeError, TypeError) as error:
            return [
                address,
                f"it has no matching lehr ({error}). Install the same lehr everywhere.",
            ]
        try:
            return function(*arguments)
        except Exception as error:
            if type(error).__name__ != "LaunchError":  # naming the class would need lehr
                raise
            return [address, str(error)]

    return lehr_task


@contextlib.contextmanager
def connect(options: Options, runs: int, *, is_quick: bool = False) -> Iterator[Cluster]:
    """A local cluster has no more workers than there are `runs` to compute."""
    if isinstance(options.client, Cluster):
        yield options.client
    elif options.client is not None:
        yield Cluster(options.client)
    elif options.scheduler is not None or options.scheduler_file is not None:
        with quiet_dask(), _client(options) as client:
            yield Cluster(client)
    elif is_quick:
        with threads(min(options.workers or os.cpu_count() or 1, runs, _MOST_THREADS)) as pool:
            yield Cluster(pool)
    else:
        with local_cluster(min(options.workers or cores(), runs)) as (client, workers):
            yield Cluster(client, workers)


def planned_workers(options: Options) -> int:
    """How many a launch would have now. A cluster that has none yet counts as one."""
    if options.scheduler is None and options.scheduler_file is None:
        return options.workers or cores()
    with connect(options, 1) as cluster:
        return max(sum(cluster.workers().values()), 1)


def cores() -> int:
    import dask.system

    return int(dask.system.CPU_COUNT)


def _client(options: Options) -> Any:
    import distributed

    file = None if options.scheduler_file is None else os.fspath(options.scheduler_file)
    if file is not None and not Path(file).is_file():
        raise LaunchError(f"{file} does not exist. Start `dask scheduler --scheduler-file` first.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return distributed.Client(
                options.scheduler,
                scheduler_file=file,
                timeout=_CONNECT_SECONDS,
                set_as_default=False,
            )
    except Exception as error:  # Dask raises many kinds, for addresses, files and certificates
        raise LaunchError(
            f"No scheduler answers at {options.scheduler or file}: {error}. Check the address, "
            "that the scheduler runs, and Dask's TLS settings."
        ) from None

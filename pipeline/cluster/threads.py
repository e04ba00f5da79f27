"""Threads of this process as workers, for a study that is over before a cluster would start.

They answer the few calls that lehr makes of a Dask client. No user's code runs in them.
"""

import concurrent.futures
import contextlib
import queue
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import threadpoolctl

from ..worker.news import use_post

_ADDRESS = "this process"


class _Future(concurrent.futures.Future[Any]):
    def release(self) -> None:
        self.cancel()


class Threads:
    status = "running"

    def __init__(self, count: int) -> None:
        self._count = count
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._listeners: dict[str, Callable[[Any], None]] = {}
        for _ in range(count):  # daemons, so that Ctrl-C need not wait for a kernel
            threading.Thread(target=self._work, daemon=True).start()

    def nthreads(self) -> dict[str, int]:
        return {_ADDRESS: self._count}

    def subscribe_topic(self, topic: str, listener: Callable[[Any], None]) -> None:
        self._listeners[topic] = listener

    def unsubscribe_topic(self, topic: str) -> None:
        del self._listeners[topic]

    def call(self, function: Callable[..., Any], *arguments: Any) -> _Future:
        self._tasks.put((future := _Future(), function, arguments))
        return future

    def _post(self, topic: str, message: Any) -> None:
        if listener := self._listeners.get(topic):
            listener((None, message))

    def _work(self) -> None:
        use_post(_ADDRESS, self._post)
        for future, function, arguments in iter(self._tasks.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(function(*arguments))
                except BaseException as error:
                    future.set_exception(error)

    def close(self) -> None:
        for _ in range(self._count):
            self._tasks.put(None)


@contextlib.contextmanager
def threads(count: int) -> Iterator[Threads]:
    """A worker sets the process's BLAS threads and warning filters, so both are put back."""
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be put back)

    with (
        threadpoolctl.threadpool_limits(1),
        warnings.catch_warnings(),
        contextlib.closing(Threads(count)) as pool,
    ):
        yield pool

"""What a task tells the driver while it runs."""

import contextlib
import socket
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

PULSE_SECONDS = 1.5

Post = Callable[[str, list[object]], None]  # takes a topic and a message

_this_thread = threading.local()


def use_post(address: str, post: Post) -> None:
    """For a thread that works without Dask."""
    _this_thread.post = address, post


def _dask_post() -> tuple[str, Post]:
    import distributed

    worker = distributed.get_worker()
    return worker.address, worker.log_event


class Pulse(NamedTuple):
    """How far a run has come."""

    calls: int = 0
    replayed: int = 0  # of those calls, from its journal
    best_cost: float = float("inf")
    likely_calls: int = 0  # of the whole run


class News:
    """The driver hears [task, "started" or "pulse" or "notice" or "failure", content]."""

    def __init__(self, topic: str, task: str) -> None:
        address, post = getattr(_this_thread, "post", None) or _dask_post()
        self._post: Post = post
        self.worker, self._topic = f"{address} on {socket.gethostname()}", topic
        self.places: list[int] = []  # of the runs that the task has begun
        self.pulse = Pulse()
        self._task, self._said = task, {"busy", "idle"}

    def tell(self, kind: str, content: object = None) -> None:
        self._post(self._topic, [self._task, kind, content])

    def notice(self, text: str) -> None:
        """Once a task. It also takes what a CompilerWatch says."""
        if text not in self._said:
            self._said.add(text)
            self.tell("notice", text)

    def beat(self) -> None:
        if self.places:
            self.tell("pulse", [list(self.places), *self.pulse])


@contextlib.contextmanager
def beating(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` regularly, from another thread."""
    is_over = threading.Event()

    def beat() -> None:
        while not is_over.wait(PULSE_SECONDS):
            action()

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()

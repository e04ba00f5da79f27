"""Pass on what a sandbox prints, and keep the end of it. A reader that has left does no harm."""

import contextlib
import os
import select
import threading

_TAIL_BYTES = 2000


class Output:
    """`ends` are to be the sandbox's standard output and error."""

    def __init__(self) -> None:
        pipes = os.pipe(), os.pipe()
        self.ends = [end for _, end in pipes]
        self._targets = {source: target for target, (source, _) in enumerate(pipes, 1)}
        self._tail, self._lock = b"", threading.Lock()
        for source in self._targets:
            os.set_blocking(source, False)

    def start(self) -> None:
        """Once the sandbox has its own copies of `ends`."""
        for end in self.ends:
            os.close(end)
        threading.Thread(target=self._pump, daemon=True).start()

    def take(self) -> str:
        """The end of what was printed since the last call."""
        with self._lock:
            self._drain()
            tail, self._tail = self._tail, b""
        return tail.decode(errors="replace")

    def _pump(self) -> None:
        poll = select.poll()
        for source in self._targets:
            poll.register(source, select.POLLIN)
        while self._targets:
            poll.poll()
            with self._lock:
                for source in self._drain():
                    poll.unregister(source)
                    del self._targets[source]
                    os.close(source)

    def _drain(self) -> list[int]:
        """Returns the pipes that have ended."""
        ended = []
        for source, target in self._targets.items():
            with contextlib.suppress(OSError):
                if not (text := os.read(source, 2**20)):
                    ended.append(source)
                self._tail = (self._tail + text)[-_TAIL_BYTES:]
                while text:
                    text = text[os.write(target, text) :]
        return ended

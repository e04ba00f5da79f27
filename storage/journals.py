"""Where the journals of unfinished runs are kept, each in any number of parts."""

from collections.abc import Iterable, Iterator

from .layout import Index, lasting_name
from .location import Location

_FOLDER = "provenance/journals"


class Journals:
    """It knows of the parts that existed when it was made."""

    def __init__(self, location: Location) -> None:
        self._location = location
        self._files: dict[str, list[str]] = {}
        for name in location.names(_FOLDER):
            self._files.setdefault(name.partition("-")[0], []).append(f"{_FOLDER}/{name}")

    def read(self, run: Index) -> Iterator[bytes]:
        for key in self._files.get(lasting_name(run), []) if self._files else ():
            yield self._location.read(key) or b""

    def write(self, run: Index, part: str, content: bytes) -> None:
        self._location.write(f"{_FOLDER}/{lasting_name(run)}-{part}", content)

    def delete(self, runs: Iterable[Index] | None = None) -> None:
        """Those of these runs, or all."""
        names = self._files if runs is None or not self._files else map(lasting_name, runs)
        for key in [key for name in names for key in self._files.get(name, [])]:
            self._location.delete(key)

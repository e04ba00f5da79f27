"""The files of a store, in a folder. Every write is all or nothing."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from .errors import StoreError

_STAGING = "provenance/staging"

Write = Callable[[str, bytes], None]


class Folder:
    def __init__(self, path: str) -> None:
        self.root = Path(path).expanduser().resolve()
        self.url = str(self.root)

    def read(self, key: str) -> bytes | None:
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names(self, prefix: str = "") -> list[str]:
        """What lies directly under a prefix."""
        try:
            return sorted(path.name for path in (self.root / prefix).iterdir())
        except FileNotFoundError:
            return []
        except NotADirectoryError:
            raise StoreError(f"{self.url} is a file, not a store. Name a folder.") from None

    def write(self, key: str, content: bytes) -> None:
        with self.fenced_writer(uuid.uuid4().hex) as write:
            write(key, content)

    def create(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists. Of two callers at once, one gets False."""
        with self._staging(uuid.uuid4().hex) as staged:
            staged.write_bytes(content)
            (self.root / key).parent.mkdir(parents=True, exist_ok=True)
            try:
                try:
                    os.link(staged, self.root / key)
                except (PermissionError, NotImplementedError):  # no hard links here
                    with (self.root / key).open("xb") as file:
                        file.write(content)
            except FileExistsError:
                return False
        return True

    def duplicate(self, key: str, new_key: str) -> None:
        try:
            os.link(self.root / key, self.root / new_key)
        except OSError:
            self.write(new_key, (self.root / key).read_bytes())

    def delete(self, key: str) -> None:
        (self.root / key).unlink(missing_ok=True)

    @contextlib.contextmanager
    def fenced_writer(self, name: str) -> Iterator[Write]:
        """A way to write that stops working the moment another writer of this name opens.

        A worker that was given up for lost may wake in the middle of a write. Its staging folder
        is gone by then, so it cannot overwrite the work of its replacement.
        """
        with self._staging(name) as staged:

            def write(key: str, content: bytes) -> None:
                staged.write_bytes(content)
                try:
                    staged.replace(self.root / key)
                except FileNotFoundError:
                    (self.root / key).parent.mkdir(parents=True, exist_ok=True)
                    staged.replace(self.root / key)

            yield write

    def fence_all_writers(self) -> None:
        shutil.rmtree(self.root / _STAGING, ignore_errors=True)

    @contextlib.contextmanager
    def _staging(self, name: str) -> Iterator[Path]:
        mine = self.root / _STAGING / name / uuid.uuid4().hex
        mine.mkdir(parents=True)
        try:
            for other in mine.parent.iterdir():
                if other != mine:
                    with contextlib.suppress(
                        FileNotFoundError
                    ):  # renaming stops its writes at once
                        other.rename(mine / other.name)
            yield mine / "file.partial"
        finally:
            shutil.rmtree(mine, ignore_errors=True)
            with contextlib.suppress(OSError):
                mine.parent.rmdir()

    def free_bytes(self) -> float:
        nearest = next(path for path in (self.root, *self.root.parents) if path.exists())
        return shutil.disk_usage(nearest).free

"""The user's own function: finding it, carrying it to the workers, and importing it there."""

import atexit
import functools
import hashlib
import importlib
import inspect
import shutil
import sys
import tempfile
import traceback
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import StudyError, suggestion


@dataclass(frozen=True)
class UserCode:
    """A function in a file (`path` and `source`), in an importable `module`, or as an object."""

    reference: str  # as the study names it
    name: str
    folder: str = ""
    path: str = ""
    source: bytes = b""
    module: str = ""
    given: Callable[..., Any] | None = None

    def function(self) -> Callable[..., Any]:
        if self.given is not None:
            return self.given
        module = self._module()
        try:
            found = functools.reduce(getattr, self.name.split("."), module)
        except AttributeError:
            known = [name for name, value in vars(module).items() if callable(value)]
            hint = suggestion(self.name, known) if known else "Define it there."
            raise StudyError(f"{self.origin} has no function {self.name!r}. {hint}") from None
        if not callable(found):
            raise StudyError(f"{self.name!r} in {self.origin} is not a function. Name one that is.")
        return found

    @property
    def origin(self) -> str:
        return self.path or self.module

    def text(self) -> str:
        """The source, as far as it can be found, for the store's record of the launch."""
        if self.path:
            return self.source.decode(errors="surrogateescape")
        try:
            found = self._module() if self.module else self.function()
            return inspect.getsource(getattr(found, "py_func", found))
        except (OSError, TypeError):
            return ""

    def _module(self) -> types.ModuleType:
        if self.folder not in sys.path:
            sys.path.append(self.folder)
        try:
            if self.path:
                return _import_source(self.path, self.source)
            return importlib.import_module(self.module)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == self.path]
            where = f" at line {lines[-1]}" if lines else ""
            raise StudyError(
                f"Importing {self.origin} failed{where} with {type(error).__name__}: {error}. "
                "Mend it, then run the command again."
            ) from None


@functools.lru_cache(maxsize=16)
def _import_source(path: str, source: bytes) -> types.ModuleType:
    """Import exactly this source, whatever is at `path` now and whatever Python has cached."""
    file = Path(path)
    if not file.is_file() or file.read_bytes() != source:
        # Tracebacks and numba's cache need a real file.
        file = Path(tempfile.mkdtemp(prefix="lehr-"), file.name)
        atexit.register(shutil.rmtree, file.parent, ignore_errors=True)
        file.write_bytes(source)
    module = types.ModuleType(f"lehr_model_{hashlib.sha256(source).hexdigest()[:12]}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    exec(compile(source, file, "exec"), vars(module))
    return module

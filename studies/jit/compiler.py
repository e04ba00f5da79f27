"""How lehr compiles with numba: its decorators, a safe disk cache, and a watch on the compiler."""

import contextlib
import functools
import hashlib
import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba
import platformdirs
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

Function = TypeVar("Function", bound=Callable[..., Any])

_STUDIES = Path(__file__).parents[1]

# Compiled code never allocates, so it can do without numba's reference counting, which would
# otherwise cost more than a move. Callers pass in every array.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@functools.cache
def fingerprint() -> str:
    """A hash of every source file that decides what a run computes."""
    digest = hashlib.sha256()
    for path in sorted(_STUDIES.rglob("*.py")):
        if "analysis" not in path.relative_to(_STUDIES).parts:
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:16]


@functools.cache
def cache_folder() -> Path | None:
    """Where compiled code is kept, or None where nothing can be written.

    numba's own cache misses an edit to a callee in another file, so the folder is named after
    all the sources.
    """
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir()
    folder = Path(root, "lehr", fingerprint())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def helper(function: Function) -> Function:
    """Compile a function that only other compiled code calls."""
    return cast(Function, numba.njit(function, no_cpython_wrapper=True, **_OPTIONS))


def inlined(function: Function) -> Function:
    """Compile a helper of an inner loop into its callers."""
    compiled = numba.njit(function, no_cpython_wrapper=True, forceinline=True, **_OPTIONS)
    return cast(Function, compiled)


def view(function: Function) -> Function:
    """Compile a helper that returns part of an array, which numba allows only within a caller."""
    return cast(Function, numba.njit(function, inline="always", **_OPTIONS))


def kernel(function: Function) -> Function:
    """Compile, on first use, a function that Python calls, and keep the result on disk."""
    dispatcher = numba.njit(function, **_OPTIONS)
    folder = cache_folder()
    if folder is None:
        return cast(Function, dispatcher)
    with caching_in(folder):
        dispatcher.enable_caching()
    compile_signature = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        with one_process_at_a_time(folder, function.__name__):
            return compile_signature(signature)

    dispatcher.compile = compile_locked
    return cast(Function, dispatcher)


@contextlib.contextmanager
def caching_in(folder: Path) -> Iterator[None]:
    """Point numba at a cache folder without moving the cache of the user's own functions."""
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = before


@contextlib.contextmanager
def one_process_at_a_time(folder: Path, name: str) -> Iterator[None]:
    """Lock a function's cache: numba does not, and two writers can swap its signatures."""
    with global_compiler_lock, filelock.FileLock(folder / f"{name}.lock"):
        yield


@inlined
def copy(source: Any, target: Any, count: int) -> None:
    """Copy the first `count` elements. Slice assignment would allocate."""
    for position in range(count):
        target[position] = source[position]


class CompilerWatch(event.Listener):
    """Measures the time this thread spends compiling or loading code, and reports it.

    `notify` hears "busy" and "idle" around each such spell, and "compiling" when it is real
    compilation rather than a load from the cache.
    """

    def __init__(self, notify: Callable[[str], None] = lambda state: None) -> None:
        self.cpu_seconds = 0.0
        self._notify = notify
        self._thread = threading.get_ident()
        self._depth = 0

    @contextlib.contextmanager
    def watching(self) -> Iterator["CompilerWatch"]:
        with (
            event.install_listener("numba:compiler_lock", self),
            event.install_listener("numba:compile", self),
        ):
            yield self

    def on_start(self, happening: Any) -> None:
        if threading.get_ident() != self._thread:
            return
        if self._depth == 0:
            self.cpu_seconds -= time.thread_time()
            self._notify("busy")
        if happening.kind == "numba:compile":
            self._notify("compiling")
        self._depth += 1

    def on_end(self, happening: Any) -> None:
        if threading.get_ident() != self._thread:
            return
        self._depth -= 1
        if self._depth == 0:
            self.cpu_seconds += time.thread_time()
            self._notify("idle")

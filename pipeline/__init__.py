"""How a study runs: planning, execution on Dask, progress, and the command line."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import LaunchError, dry_run, init, launches, listing, replay, rerun, run, status

__all__ = [
    "LaunchError",
    "dry_run",
    "init",
    "launches",
    "listing",
    "replay",
    "rerun",
    "run",
    "status",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `lehr --help` need not wait for numba."""
    if name in __all__:
        return getattr(importlib.import_module(".api", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

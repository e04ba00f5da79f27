"""How a study runs: planning, execution on Dask, progress, and the command line."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import launches as launches
    from .api import rerun as rerun
    from .api import run as run
    from .errors import LaunchError as LaunchError
    from .inspection import status as status
    from .replaying import replay as replay
    from .reporting import best_fit as best_fit
    from .reporting import report as report
    from .running import dry_run as dry_run
    from .starting import init as init
    from .starting import listing as listing
    from .summarising import write_csv as write_csv

_HOMES = {
    "LaunchError": "errors",
    "best_fit": "reporting",
    "dry_run": "running",
    "init": "starting",
    "launches": "api",
    "listing": "starting",
    "replay": "replaying",
    "report": "reporting",
    "rerun": "api",
    "run": "api",
    "status": "inspection",
    "write_csv": "summarising",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import on first use, so that `lehr --help` need not wait for numba."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)

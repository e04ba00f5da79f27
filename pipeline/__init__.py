"""How a study runs: planning, execution on Dask, progress, and the command line."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import dry_run as dry_run
    from .api import rerun as rerun
    from .api import run as run
    from .errors import LaunchError as LaunchError
    from .presentation.csv_files import write_csv as write_csv
    from .presentation.listing import listing as listing
    from .presentation.report import best_fit as best_fit
    from .presentation.report import report as report
    from .presentation.summary import summary as summary
    from .presentation.templates import init as init
    from .results.launches import launches as launches
    from .results.predict import predict as predict
    from .results.replay import replay as replay
    from .results.status import status as status

if sys.platform == "win32":
    raise SystemExit("lehr cannot launch on Windows itself. Install it in WSL, and run it there.")

_HOMES = {
    "LaunchError": "errors",
    "best_fit": "presentation.report",
    "dry_run": "api",
    "init": "presentation.templates",
    "launches": "results.launches",
    "listing": "presentation.listing",
    "predict": "results.predict",
    "replay": "results.replay",
    "report": "presentation.report",
    "rerun": "api",
    "run": "api",
    "status": "results.status",
    "summary": "presentation.summary",
    "write_csv": "presentation.csv_files",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    """Import on first use, so that `lehr --help` need not wait for numba."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]

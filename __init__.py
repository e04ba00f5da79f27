"""Parameter studies and fits by simulated annealing and its rivals.

The names here serve most scripts. `lehr.pipeline`, `lehr.studies` and `lehr.storage` have the rest.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .pipeline import predict, report, rerun, run, status, summary
    from .studies import Study

__all__ = ["Study", "predict", "report", "rerun", "run", "status", "summary"]

_PACKAGES = ("pipeline", "storage", "studies")


def __getattr__(name: str) -> Any:
    """Import on first use, so that `import lehr` need not wait for numba."""
    if name == "__version__":
        from importlib.metadata import version

        return version("lehr")
    if name in _PACKAGES:
        return importlib.import_module(f".{name}", __name__)
    if name in __all__:
        home = ".studies" if name == "Study" else ".pipeline"
        return getattr(importlib.import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    dunders = [name for name in globals() if name.startswith("__")]
    return [*__all__, *_PACKAGES, "__version__", *dunders]

"""Where results live: one zarr store a study. This package knows no annealing."""

from .errors import StoreError
from .store import FORMAT_VERSION, Store, open_results

__all__ = ["FORMAT_VERSION", "Store", "StoreError", "open_results"]

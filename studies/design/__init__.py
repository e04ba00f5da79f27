"""From a study file to a validated `Study`. Nothing here reads data or runs a model."""

from .study import Design, Study

__all__ = ["Design", "Study"]

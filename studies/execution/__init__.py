"""A study with its data in hand: check its cells, compare it with another, solve its runs."""

from .batches import Batch, batches, solve
from .extension import aligned, refusal, retyped
from .loaded import LoadedStudy, Position, code_of, distinct_problems, sources_of
from .survey import Survey, survey

__all__ = [
    "Batch",
    "LoadedStudy",
    "Position",
    "Survey",
    "aligned",
    "batches",
    "code_of",
    "distinct_problems",
    "refusal",
    "retyped",
    "solve",
    "sources_of",
    "survey",
]

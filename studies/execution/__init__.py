"""A study with its data in hand: check its cells, compare it with another, solve its runs."""

from .batches import Batch, batches, solve
from .extension import aligned, refusal, retyped
from .loaded import (
    LoadedStudy,
    Position,
    code_of,
    distinct_problems,
    load_study,
    loading_combinations,
    settled,
    sources_of,
)
from .survey import Survey, survey
from .units import converted_moves

__all__ = [
    "Batch",
    "LoadedStudy",
    "Position",
    "Survey",
    "aligned",
    "batches",
    "code_of",
    "converted_moves",
    "distinct_problems",
    "load_study",
    "loading_combinations",
    "refusal",
    "retyped",
    "settled",
    "solve",
    "sources_of",
    "survey",
]

"""A study with its data in hand: check its cells, compare it with another, solve its runs."""

from ..design.cells import distinct_problems, loading_combinations
from .batches import Batch, batches, solve
from .extension import aligned, refusal, retyped
from .finishing import converted_moves
from .fits import (
    BAND_SAMPLES,
    FITS,
    METHOD,
    MOST_FITS,
    FitRequest,
    StoredFit,
    calls_users_code,
    fit_key,
    measure_fit,
    problem_name,
    sampling_cells,
)
from .functions import code_of, settled
from .journal import Journal
from .loaded import LoadedStudy, Position, load_study, positions, sources_of
from .meanings import (
    MARK,
    OUTDATED,
    UNREPEATABLE,
    caveats,
    earlier_meaning,
    is_closed,
    warnings_of,
)
from .probes import Probe, Probed, answers_differ, probe, probes
from .repeats import ANOTHER_COST, Repeats
from .simulations import simulate
from .survey import Survey, survey

__all__ = [
    "ANOTHER_COST",
    "BAND_SAMPLES",
    "FITS",
    "MARK",
    "METHOD",
    "MOST_FITS",
    "OUTDATED",
    "UNREPEATABLE",
    "Batch",
    "FitRequest",
    "Journal",
    "LoadedStudy",
    "Position",
    "Probe",
    "Probed",
    "Repeats",
    "StoredFit",
    "Survey",
    "aligned",
    "answers_differ",
    "batches",
    "calls_users_code",
    "caveats",
    "code_of",
    "converted_moves",
    "distinct_problems",
    "earlier_meaning",
    "fit_key",
    "is_closed",
    "load_study",
    "loading_combinations",
    "measure_fit",
    "positions",
    "probe",
    "probes",
    "problem_name",
    "refusal",
    "retyped",
    "sampling_cells",
    "settled",
    "simulate",
    "solve",
    "sources_of",
    "survey",
    "warnings_of",
]

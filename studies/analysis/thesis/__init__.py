"""The experiments of Banerjee 1988, chapter V: each claim beside our measurement of it."""

from .claims import claims
from .estimates import Claim
from .figures import figures

EXPERIMENTS = (
    *("precision", "schedule", "tolerance", "quench"),
    *("step", "start-weight", "skewed", "targets"),
)

__all__ = ["EXPERIMENTS", "Claim", "claims", "figures"]

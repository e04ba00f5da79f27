"""The user's own results: what a simulation returns, or a problem's `outputs`.

Nothing is known of them until a run has returned some. `returned` reads one run's, and `declared`
says what a store has room for, and how it must grow to take more.
"""

from .declared import Declared, Mismatch
from .returned import OUTPUTS, Outputs, outputs_of

__all__ = ["OUTPUTS", "Declared", "Mismatch", "Outputs", "outputs_of"]

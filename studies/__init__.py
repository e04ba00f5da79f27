"""What is studied: the study file, the problems and the solvers."""

from .errors import StudyError
from .study import Study

__all__ = ["Study", "StudyError"]

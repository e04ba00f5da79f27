"""From a study file to a validated `Study`. Nothing here runs a model."""

from .columns import Column as Column
from .members import member_coordinates as member_coordinates
from .study import Study
from .study_file import Design, read_study_file

__all__ = ["Design", "Study", "read_study_file"]

"""What is studied: the study file, the problems and the solvers.

`__all__` is for users. The other names here are what `lehr.pipeline` builds on.
"""

from .design import Study
from .errors import BadData as BadData
from .errors import StudyError
from .errors import suggestion as suggestion
from .settings import Settings as Settings
from .streams import Stream as Stream
from .values import cell_text as cell_text
from .values import clash_names as clash_names
from .values import identity as identity
from .values import labels as labels
from .values import plain as plain
from .values import text_of as text_of

__all__ = ["Study", "StudyError"]

"""Read a study file's TOML."""

import tomllib
from pathlib import Path
from typing import Any

from ..errors import StudyError
from ..readers import read_text


def read_study_file(path: Path) -> dict[str, Any]:
    try:
        fields = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise StudyError(
            f"{path} is not valid TOML: {error}. Mend that line; `lehr init` writes an example."
        ) from None
    if not fields:
        raise StudyError(f"{path} describes no study. `lehr init` writes one to start from.")
    return fields

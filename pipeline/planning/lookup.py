"""What the STUDY of a command names: a file, a catalog study, or a store to resume."""

import os
from pathlib import Path

from ...studies import Study, StudyError, catalog, suggestion

StudyLike = Study | str | os.PathLike[str]


def find_study(study: StudyLike) -> Study:
    """A Study as it is, or the one in a file or in the catalog."""
    if isinstance(study, Study):
        return study
    if not isinstance(study, str | os.PathLike):
        raise StudyError(
            "A study is a Study, a file or a catalog name. For a dict, use Study(**it)."
        )
    path = Path(study)
    if os.fspath(study) in catalog.names() and not path.is_file():
        return Study.from_catalog(os.fspath(study))
    if not path.exists() and not path.suffix and len(path.parts) == 1:
        hint = suggestion(path.name, catalog.names())
        raise StudyError(f"{study} is neither a file nor a catalog study. {hint}")
    return Study.from_file(path)


def is_store(study: StudyLike) -> bool:
    if isinstance(study, str | os.PathLike):
        return "://" in os.fspath(study) or Path(study, "provenance").is_dir()
    return False


def default_store(study: StudyLike) -> str:
    """The store of a launch that names none: the one to resume, or the study's name with .zarr."""
    if not isinstance(study, str | os.PathLike):
        raise StudyError("This study needs a store for its results. Call run(study, 'NAME.zarr').")
    return os.fspath(study) if is_store(study) else f"{Path(study).stem}.zarr"

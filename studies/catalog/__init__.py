"""Ready-made studies. Each is a study file whose first line says what it is for."""

from pathlib import Path

from ..errors import StudyError, suggestion

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def path_of(name: str) -> Path:
    if name not in names():
        raise StudyError(f"There is no catalog study {name!r}. {suggestion(name, names())}")
    return _FOLDER / f"{name}.toml"


def summary_of(name: str) -> str:
    return path_of(name).read_text(encoding="utf-8").splitlines()[0].lstrip("# ")

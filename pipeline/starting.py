"""What a newcomer starts from: the list of what exists, and a study file to edit."""

import os
import textwrap
from collections.abc import Iterator
from pathlib import Path

from ..studies import StudyError, catalog
from ..studies.errors import suggestion
from ..studies.problems import PROBLEMS
from ..studies.settings import Settings
from ..studies.solvers import SOLVERS
from ..studies.study import Design

_TEMPLATES = Path(catalog.__file__).parent / "templates"
_WIDTH = 100


def listing(name: str | None = None) -> str:
    """The catalog, problems and solvers; or the settings of one of them, or of "study"."""
    described: dict[str, type[Settings]] = {"study": Design, **PROBLEMS, **SOLVERS}
    if name is None:
        return "\n".join(_overview())
    if name in described:
        return "\n".join(_settings(described[name]))
    if name in catalog.names():
        return catalog.path_of(name).read_text(encoding="utf-8").rstrip()
    raise StudyError(
        f"Nothing is named {name!r}. {suggestion(name, [*described, *catalog.names()])}"
    )


def _overview() -> Iterator[str]:
    yield "Catalog studies (lehr run NAME)"
    yield from (_entry(name, catalog.summary_of(name)) for name in catalog.names())
    for title, registry in (("Problems", PROBLEMS), ("Solvers", SOLVERS)):
        yield f"\n{title}"
        for kind, settings in registry.items():
            yield _entry(kind, settings.summary())
            if settings.model_fields:
                yield _entry("", f"Settings: {', '.join(settings.model_fields)}")
    yield "\n`lehr list NAME` explains each setting of a problem or solver, or shows a study."


def _settings(settings: type[Settings]) -> Iterator[str]:
    yield f"{settings.summary()}\n"
    for name, field in settings.model_fields.items():
        yield _entry(name, f"{field.description}.")
        yield _entry("", f"Takes {settings.allowed(name)}. Default: {settings.default_text(name)}.")


def _entry(name: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=f"  {name:<23}", subsequent_indent=" " * 25)


def init(name: str = "study", output: str | os.PathLike[str] | None = None) -> list[Path]:
    """Write a study file that runs as it is, with any files it needs. Nothing is overwritten.

    `name` is a template or a catalog study; any other name gets the general template.
    """
    stem = name.removesuffix(".toml")
    templates = {path.name: path for path in _TEMPLATES.iterdir()}
    target = Path(output or f"{stem}.toml")
    if stem in catalog.names():
        files = {target: catalog.path_of(stem)}
    else:
        sources = [
            path for path in templates.get(stem, templates["study"]).iterdir() if path.is_file()
        ]
        files = {
            target if s.suffix == ".toml" else target.parent / s.name: s for s in sorted(sources)
        }
    for path in files:
        if path.exists() or path.is_symlink():
            raise StudyError(f"{path} exists, and is left alone. Move it, or use another folder.")
    target.parent.mkdir(parents=True, exist_ok=True)
    for path, source in files.items():
        path.write_bytes(source.read_bytes())
    return [target, *(path for path in files if path != target)]

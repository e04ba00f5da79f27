"""`lehr list`: the catalog, the problems and the solvers, with their settings."""

import textwrap
from collections.abc import Iterator

from ...studies import Settings, StudyError, catalog, suggestion
from ...studies.design import Column, Design
from ...studies.problems import PROBLEMS, Parameter
from ...studies.readers import FileOptions
from ...studies.solvers import SOLVERS

_WIDTH = 100


def listing(name: str | None = None) -> str:
    """Describe the catalog, the problems and the solvers, or one of them in full.

    Parameters
    ----------
    name : str, optional
        A problem, a solver, a catalog study, or "study".

    Returns
    -------
    str
        What `lehr list` prints.

    Raises
    ------
    StudyError
        If nothing has this name.

    Examples
    --------
    >>> "cooling_rate" in listing("anneal")
    True
    """
    described: dict[str, type[Settings]] = {
        "study": Design,
        "file": FileOptions,
        "column": Column,
        "parameter": Parameter,
        **PROBLEMS,
        **SOLVERS,
    }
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
    yield (
        "\n`lehr list NAME` explains each setting of a problem, a solver, a `file`, a "
        "`parameter` or a `column`, or shows a study."
    )


def _settings(settings: type[Settings]) -> Iterator[str]:
    yield f"{settings.summary()}\n"
    for name, field in settings.model_fields.items():
        yield _entry(name, f"{field.description}.")
        yield _entry("", f"Takes {settings.allowed(name)}. Default: {settings.default_text(name)}.")


def _entry(name: str, text: str) -> str:
    return textwrap.fill(text, _WIDTH, initial_indent=f"  {name:<23}", subsequent_indent=" " * 25)

"""Print docs/settings.md from the typed settings."""

from collections.abc import Iterator

from lehr.studies.design import Column
from lehr.studies.design.study import Design
from lehr.studies.problems import PROBLEMS, Parameter
from lehr.studies.readers import FileOptions
from lehr.studies.settings import Settings
from lehr.studies.solvers import SOLVERS


def section(heading: str, settings: type[Settings]) -> Iterator[str]:
    yield f"\n{heading}\n\n{_cell(settings.summary())}"
    if settings.model_fields:
        yield "\n| Setting | Default | Takes | Meaning |\n|---|---|---|---|"
    for name, field in settings.model_fields.items():
        cells = settings.default_text(name), settings.allowed(name), str(field.description)
        yield f"| `{name}` | {' | '.join(map(_cell, cells))} |"


def _cell(text: str) -> str:
    return text.replace("|", r"\|").replace("*", r"\*")


def page() -> Iterator[str]:
    yield "# Settings\n"
    yield "`make docs` writes this page from the code. `lehr list NAME` shows the same."
    yield from section("## Study", Design)
    yield from section("## File", FileOptions)
    yield from section("## A factor from a column", Column)
    yield from section("## Parameter", Parameter)
    for title, registry in (("Problems", PROBLEMS), ("Solvers", SOLVERS)):
        yield f"\n## {title}"
        for kind, settings in registry.items():
            yield from section(f"### {kind}", settings)


if __name__ == "__main__":
    print("\n".join(page()))

"""What to tell the user of a table's groups before a launch."""

import itertools
from collections.abc import Iterator, Sequence

from ..design.cells import distinct_problems
from ..problems.groups import Labels
from ..values import text_of
from .loaded import LoadedStudy


def group_notices(loaded: LoadedStudy) -> Iterator[str]:
    """Of the groups that will fail, and of those in the table that the study leaves out."""
    study, names = loaded.study, list(loaded.study.columns)
    if not names:
        return
    wanted = list(itertools.product(*(map(text_of, study.factors[name]) for name in names)))
    for problem in distinct_problems(study).values():
        groups = loaded.groups_of(problem)
        present = groups.labels
        if bad := [k for k in wanted if k in groups.faults or k not in present]:
            yield f"For bad or missing values, or want of rows, {_named(names, bad)} will fail."
        if others := sorted(present.difference(wanted)):
            yield f"The table also holds {_named(names, others)}, which this study leaves out."


def _named(factors: Sequence[str], groups: Sequence[Labels]) -> str:
    first = ", ".join(map(" = ".join, zip(factors, groups[0], strict=True)))
    return f"the group {first}" if len(groups) == 1 else f"{len(groups):,} groups ({first}, ...)"

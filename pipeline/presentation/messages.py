"""What the commands say about a store."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from ...storage import StorePath
from ...studies import text_of
from ..driver.launch import Launched
from ..formatting import command, count, duration
from ..results.model_changes import caveats
from ..results.status import Status

_MOST_LISTED = 50


def cell_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={text_of(value)}" for name, value in values.items())


def counts(status: Status) -> str:
    return f"{status.done:,} done, {status.failed:,} failed, {status.pending:,} pending"


def closing(store: StorePath, launched: Launched, status: Status) -> Iterator[str]:
    if launched.computed:
        yield f"Computed {count(launched.computed, 'run')} in {duration(launched.seconds)}."
    else:
        yield "Nothing to compute."
    yield f"{os.fspath(store)}: {counts(status)}."
    if launched.at_level_limit:
        yield f"{count(launched.at_level_limit, 'run')} stopped at max_levels; raise it for more."
    if launched.mostly_rejected:
        yield (
            f"In {count(launched.mostly_rejected, 'run')}, most calls were rejected by "
            "reject_on. Narrow the bounds, or check the model."
        )
    if status.failures:
        first = status.failures[0]
        yield f"First failure: {first.type}: {_first_line(first.message)}"
        yield f"See them all:  {command('status', store)}"
        yield f"Retry them:    {command('rerun', store)}"
    if status.pending:
        yield f"Compute the pending runs:  {command('run', store)}"
    if status.done:
        yield f"Open it:       xarray.open_zarr({os.fspath(store)!r})"
        yield f"Summarise it:  {command('summary', store)}"


def status_lines(store: StorePath, status: Status, *, verified: bool) -> Iterator[str]:
    yield f"{os.fspath(store)}: {counts(status)}."
    yield from caveats(status.by_earlier_model)
    if status.writer:
        yield f"Held by {status.writer}."
    elif status.pending:
        yield f"Compute the pending runs with: {command('run', store)}"
    for failure in status.failures[:_MOST_LISTED]:
        cell = cell_text(failure.cell) or "The only cell"
        yield f"\n{cell}: {count(len(failure.replicates), 'run')} failed"
        yield f"  {failure.type}: {_first_line(failure.message)}"
        yield f"  {failure.command}"
    if status.failures:
        more = len(status.failures) - _MOST_LISTED
        unlisted = f"And {more:,} more. " if more > 0 else ""
        yield f"\n{unlisted}--json has every failure, with its traceback."
        yield f"Retry all of them with: {command('rerun', store)}"
    if verified:
        yield from _damage_lines(store, status)


def _damage_lines(store: StorePath, status: Status) -> Iterator[str]:
    for damage in status.damage[:_MOST_LISTED]:
        runs = sum(len(cell["replicates"]) for cell in damage.runs)
        yield f"\n{damage.file} is {damage.fault}." + (
            f" It holds {count(runs, 'run')}:" if runs else ""
        )
        yield from (f"  {cell_text(cell)}" for cell in damage.runs[:10])
        if len(damage.runs) > 10:
            yield f"  and {count(len(damage.runs) - 10, 'more cell')}; --json lists them."
    if status.damage:
        repair = command("rerun", store, "--verify")
        yield f"\n{count(len(status.damage), 'damaged file')}. Repair with: {repair}"
    else:
        yield "Every file is sound."


def _first_line(text: str) -> str:
    return (text.strip().splitlines() or [""])[0][:300]

"""Compute runs in this process. An exception fails only the runs that raise it."""

import traceback
from collections.abc import Callable, Generator, Sequence

from ...storage import Failure, Result, StoreError
from ...studies.execution import Batch, LoadedStudy, Position, batches, solve

Finished = list[tuple[int, Result]]  # with each result, its index among the runs asked for
Notify = Callable[[str], None]

_LONGEST_TEXT = 8000


def compute(
    loaded: LoadedStudy, runs: Sequence[Position], notify: Notify
) -> Generator[Finished, None, None]:
    """The results, a batch at a time."""
    for batch in batches(loaded, runs):
        yield compute_batch(loaded, batch, notify)


def compute_batch(loaded: LoadedStudy, batch: Batch, notify: Notify) -> Finished:
    try:
        results: list[Result] = [outcome.variables() for outcome in solve(loaded, batch, notify)]
    except StoreError:
        raise
    except BaseException as error:  # a model may call sys.exit, too
        if len(batch.cells) > 1:
            pairs = zip(batch.cells, batch.copies, strict=True)
            singles = (Batch(batch.replicate, [cell], [copies]) for cell, copies in pairs)
            return [pair for single in singles for pair in compute_batch(loaded, single, notify)]
        results = [failure_of(error)]
    pairs_of_copies = zip(results, batch.copies, strict=True)
    return [(index, result) for result, copies in pairs_of_copies for index in copies]


def failure_of(error: BaseException) -> Failure:
    lines = "".join(traceback.format_exception(error))
    return Failure(type(error).__name__, str(error)[:_LONGEST_TEXT], lines[-_LONGEST_TEXT:])

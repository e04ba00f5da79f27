"""Every figure of docs/performance.md. Each ratio is to a peer measured in the same run."""

import contextlib
import tempfile
from collections.abc import Iterator

import first_fit
import fits
import kernel
import many_fits
import model_calls
import quality
import reading
import responsiveness
import sampling
import scale
import slow_runs
import spins
import sweeps
import tours
import user_models
import whole_study
from measuring import Row, print_table

MEASURES = (
    kernel.rows,
    whole_study.rows,
    user_models.rows,
    model_calls.rows,
    first_fit.rows,
    fits.rows,
    many_fits.rows,
    sampling.rows,
    reading.rows,
    spins.rows,
    tours.rows,
    sweeps.rows,
    responsiveness.rows,
    slow_runs.rows,
    scale.ten_million,
    quality.deep_layers,
)


def every_row() -> Iterator[Row]:
    """Each measure works in a folder of its own, since several use the same file names."""
    for rows in MEASURES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            yield from rows()


if __name__ == "__main__":
    print_table(every_row())

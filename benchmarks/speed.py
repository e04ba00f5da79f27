"""Every figure of docs/performance.md. Each ratio is to a peer measured in the same run."""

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
from measuring import print_table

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

if __name__ == "__main__":
    print_table(row for rows in MEASURES for row in rows())

"""Every speed target, each a ratio to a peer measured in the same run."""

import against_release
import fits
import kernel
import many_fits
import model_calls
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

if __name__ == "__main__":
    parts = (
        against_release,
        kernel,
        whole_study,
        user_models,
        model_calls,
        fits,
        many_fits,
        sampling,
        reading,
    )
    measures = [part.rows for part in (*parts, spins, tours, sweeps, responsiveness, slow_runs)] + [
        scale.ten_million
    ]
    print_table(row for rows in measures for row in rows())

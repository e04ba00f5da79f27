"""Every speed target, each a ratio to a peer measured in the same run."""

import kernel
import model_calls
import reading
import responsiveness
import sampling
import user_models
import whole_study
from measuring import print_table

if __name__ == "__main__":
    parts = (kernel, user_models, model_calls, sampling, whole_study, reading, responsiveness)
    print_table(row for part in parts for row in part.rows())

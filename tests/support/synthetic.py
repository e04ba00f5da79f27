"""Datasets with planted effects, shaped as lehr's are."""

import numpy as np
import xarray as xr

LABELS = {"a": [1.0, 2.0, 3.0], "b": ["x", "y"], "c": [1, 2, 3, 4]}


def dataset(log_cost, labels=LABELS, missing=False):
    dims = (*labels, "replicate")
    status = np.where(np.broadcast_to(missing, log_cost.shape), 2, 1)
    cost = np.where(status == 1, 10.0**log_cost, np.nan)
    arrays = {"status": status, "cost": cost, "best_cost": cost, "evaluations": cost * 0 + 100}
    return xr.Dataset({name: (dims, array) for name, array in arrays.items()}, labels)


def noise(seed, replicates=10):
    """Independent noise, under a large offset that all cells of a replicate share."""
    random = np.random.default_rng(seed)
    return 0.2 * random.standard_normal((3, 2, 4, replicates)) + random.standard_normal(replicates)


def planted(seed, replicates=10):
    a, b = np.array([-0.3, 0, 0.3])[:, None, None, None], np.array([-1, 1])[:, None, None]
    return noise(seed, replicates) + a + 0.6 * a * b

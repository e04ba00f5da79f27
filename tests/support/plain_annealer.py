"""The thesis's annealer as it is printed: a residual, one move at a time, no shortcuts."""

import numba
import numpy as np

from lehr.studies.streams import move_draws


@numba.njit
def draws(key, move, boxes):
    return move_draws(key, move, boxes)


def anneal(matrix, data, weights, key, step, schedule, tolerance=0.03):
    """Returns the final weights, each move's fate, and each level's costs after every move."""
    weights, decisions, levels = weights.copy(), [], []
    residual = matrix @ weights - data
    temperature = 0 if schedule == "quench" else 5
    while True:
        costs, level_accepted = [], 0
        levels.append(costs)
        for group in range(1, 17):
            accepted = uphill = 0
            for _ in range(1000 if schedule == "fixed" else 250):
                box, offset, allowance = draws(key, len(decisions), len(weights))
                trial = residual + offset * step * matrix[:, box]
                rise = trial @ trial - residual @ residual
                decisions.append(
                    weights[box] + offset * step >= 0 and rise <= temperature * allowance
                )
                if decisions[-1]:
                    weights[box] += offset * step
                    residual, accepted, uphill = trial, accepted + 1, uphill + (rise > 0)
                costs.append(residual @ residual)
            level_accepted += accepted
            if schedule != "fixed" and group == 1:
                continue
            if level_accepted < 0.01 * len(costs) or accepted == 0:
                return weights, np.array(decisions), levels
            if schedule == "fixed" or abs(uphill / accepted - 0.5) <= tolerance + 1e-12:
                break
        temperature *= 0.9

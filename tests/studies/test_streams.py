import numba
import numpy as np
from scipy import stats

from lehr.studies.streams import Stream, move_draws, uniform


@numba.njit
def draws(key, count):
    found = np.empty((4, count))
    for move in range(count):
        found[0, move], found[1, move], found[2, move] = move_draws(key, move, 25)
        found[3, move] = uniform(key, 2 * move + 1)
    return found


def test_draws_have_their_distributions_and_replicates_are_independent():
    boxes, offsets, allowances, fractions = draws(Stream(1, 0).key("moves"), 200_000)
    assert stats.chisquare(np.bincount(boxes.astype(int), minlength=25)).pvalue > 0.001
    assert stats.kstest(offsets, stats.uniform(-0.5, 1).cdf).pvalue > 0.001
    assert stats.kstest(allowances, stats.expon.cdf).pvalue > 0.001
    np.testing.assert_allclose(allowances, -np.log(fractions), rtol=0, atol=1e-12)

    other = draws(Stream(1, 1).key("moves"), 200_000)[:3]
    correlations = np.corrcoef([boxes, offsets, allowances, *other]) - np.eye(6)
    assert abs(correlations).max() < 4 / np.sqrt(200_000)

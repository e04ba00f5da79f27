"""What every solver does about a noisy model: it ends with a fresh average at its answer."""

# The calls in that average: a tenth of the budget, within these limits.
_FRESH_PARTS, _FEWEST_FRESH, _MOST_FRESH = 10, 4, 400


def fresh_calls(budget: int) -> int:
    return min(max(budget // _FRESH_PARTS, _FEWEST_FRESH), _MOST_FRESH)

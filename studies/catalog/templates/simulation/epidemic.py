from typing import Any

import numpy as np


def simulate(
    contagion: float, recovery: float, people: int, rng: np.random.Generator
) -> dict[str, Any]:
    """An outbreak, day by day until nobody is ill. Each name becomes a variable of the dataset."""
    healthy, ill = people - 10, [10]
    while ill[-1]:
        caught = rng.binomial(healthy, 1 - np.exp(-contagion * ill[-1] / people))
        healthy -= caught
        ill.append(ill[-1] + caught - rng.binomial(ill[-1], recovery))
    return {"peak": max(ill), "spared": healthy, "ill": ill}

import numpy as np

TIMES = np.arange(4.0)


def forward(weights, baseline, sigma):
    return weights[0] * np.exp(-((TIMES - weights[1]) ** 2) / sigma) + baseline


def fussy(weights, case):
    if case == "bad":
        raise ValueError("this case cannot be computed")
    return float(((weights - 0.25) ** 2).sum())

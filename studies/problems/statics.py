"""Surface-consistent residual statics (Rothman 1985), on a synthetic seismic line.

Each trace is delayed by the sum of its shot's and its receiver's static. The right statics line
up the traces that share a midpoint, which maximises the power of their stack.
"""

import itertools

import numpy as np

from ..compiling import kernel
from ..model import CompiledModel, Model, box
from ..settings import Count, Number, setting
from ..streams import Stream
from .base import Arrays, Inputs, Problem, Sources

_SAMPLES = 512
_PERIOD = 10  # of the wavelet, in samples: short beside the delays, so that cycles can be skipped
_PAIR_COLUMNS = 4  # a table row: shot and receiver of two traces, then their correlation by lag


class Statics(Problem):
    """Find whole-sample delays of shots and receivers; the cost is minus the stack power."""

    kind = "statics"
    loaded_from = ("shots", "receivers", "max_delay", "noise", "instance")

    shots: Count = setting(25, "shot positions", ge=2, le=60)
    receivers: Count = setting(25, "receiver positions, each recording every shot", ge=2, le=60)
    max_delay: Count = setting(20, "bound on each static, in samples", ge=1, le=50)
    noise: Number = setting(0.0, "noise on each trace, relative to its signal", ge=0, le=100)
    instance: Count = setting(0, "which draw of the reflectors, delays and noise", ge=0)

    def load(self, sources: Sources) -> Arrays:
        shot, receiver = np.divmod(np.arange(self.shots * self.receivers), self.receivers)
        midpoint, receiver = shot + receiver, receiver + self.shots
        delays = self._delays()
        spectra = self._spectra(midpoint, delays[shot] + delays[receiver])
        gathers = [np.flatnonzero(midpoint == point) for point in range(midpoint.max() + 1)]
        first, second = np.transpose([p for g in gathers for p in itertools.combinations(g, 2)])
        lags = np.arange(-4 * self.max_delay, 4 * self.max_delay + 1)
        correlations = np.fft.irfft(spectra[first] * spectra[second].conj())[:, lags]
        return {
            "pairs": np.column_stack(
                [shot[first], receiver[first], shot[second], receiver[second]]
            ),
            "correlations": correlations,
        }

    def build(self, inputs: Inputs) -> Model:
        return CompiledModel(
            *box(-self.max_delay, self.max_delay, self.shots + self.receivers),
            statics_cost,
            table=np.hstack([inputs.arrays["pairs"], inputs.arrays["correlations"]]),
            discrete=True,
        )

    def parameter_labels(self, inputs: Inputs) -> Arrays:
        names = [f"shot {index}" for index in range(self.shots)]
        names += [f"receiver {index}" for index in range(self.receivers)]
        return {"name": np.array(names, object), "true_weights": self._delays().astype(float)}

    def _delays(self) -> np.ndarray:
        largest = (self.max_delay + 1) // 2
        random = Stream(self.instance, 0).generator("delays")
        return random.integers(-largest, largest + 1, self.shots + self.receivers)

    def _spectra(self, midpoint: np.ndarray, delay: np.ndarray) -> np.ndarray:
        """Traces of unit energy: each midpoint's own reflectors under a Ricker wavelet, delayed."""
        random = Stream(self.instance, 0).generator("traces")
        frequencies = np.fft.rfftfreq(_SAMPLES)
        wavelet = frequencies**2 * np.exp(-((frequencies * _PERIOD) ** 2))

        def unit(spectra: np.ndarray) -> np.ndarray:
            return spectra / np.linalg.norm(np.fft.irfft(spectra), axis=1, keepdims=True)

        def band_limited(count: int) -> np.ndarray:
            return unit(np.fft.rfft(random.standard_normal((count, _SAMPLES))) * wavelet)

        shifts = np.exp(-2j * np.pi * np.outer(delay, frequencies))
        signal = band_limited(midpoint.max() + 1)[midpoint] * shifts
        return unit(signal + self.noise * band_limited(len(delay)))


@kernel
def statics_cost(
    weights: np.ndarray, table: np.ndarray, scratch: np.ndarray, numbers: np.ndarray
) -> float:
    """Minus the mean correlation of the traces in a stack: the part of its power that varies."""
    zero_lag = _PAIR_COLUMNS + (table.shape[1] - _PAIR_COLUMNS) // 2
    total = table.dtype.type(0)
    for pair in range(len(table)):
        first = weights[int(table[pair, 0])] + weights[int(table[pair, 1])]
        second = weights[int(table[pair, 2])] + weights[int(table[pair, 3])]
        total += table[pair, zero_lag + int(first - second)]
    return -np.float64(total) / len(table)

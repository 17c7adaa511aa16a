"""The neuron that is fitted. Its potential is the logarithm of its rate, and linear in weights.

    log rate(t) = bias + Σ_inputs Σ_spikes kernel(t - spike - delay) + Σ_own history(t - spike)

An input's kernel is a weighted sum of alpha PSPs, and the history filter one of exponentials.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._engine.state.responses import Responses
from ..._model.spikes import Trains

PSP_TAUS = np.geomspace(0.15, 56.0, 10)  # ms
HISTORY_TAUS = np.geomspace(1.0, 128.0, 8)
MEMORY = 500.0  # ms; at most 2% of a response is left by then
_SMOOTH = 1.0  # ms

OfTimes = Callable[[NDArray], NDArray]


class Cell(NamedTuple):
    weights: NDArray  # [inputs, taus]
    history: NDArray  # [HISTORY_TAUS]
    bias: float  # the log of the rate at rest, per ms
    delays: NDArray  # [inputs]

    @classmethod
    def constant(cls, rate: float, delays: NDArray, fastest: float = _SMOOTH) -> "Cell":
        """It leaves out the PSPs that are faster than `fastest` ms, unless they are smooth."""
        weights = np.zeros((len(delays), (min(fastest, _SMOOTH) <= PSP_TAUS).sum()))
        return cls(weights, np.zeros(len(HISTORY_TAUS)), np.log(rate), delays)

    @property
    def taus(self) -> NDArray:
        return PSP_TAUS[-self.weights.shape[1] :]

    @property
    def is_smooth(self) -> bool:
        return bool(self.taus[0] >= _SMOOTH)

    @property
    def vector(self) -> NDArray:
        """All that the log rate is linear in, in the order of `features`."""
        return np.concatenate([self.weights.ravel(), self.history, [self.bias]])

    def with_vector(self, vector: NDArray) -> "Cell":
        weights, history = np.split(vector[:-1], [self.weights.size])
        return Cell(weights.reshape(self.weights.shape), history, vector[-1], self.delays)

    def psps(self, ages: NDArray) -> NDArray:
        """The parts of a kernel, along a new last axis."""
        scaled = np.maximum(ages, 0)[..., None] / self.taus
        return scaled * np.exp(-scaled)

    def kernels(self, lags: NDArray) -> NDArray:
        """`[inputs, lags]`: what one spike of each input adds to the log rate."""
        return np.einsum("ilk,ik->il", self.psps(lags - self.delays[:, None]), self.weights)

    def drive(self, inputs: Trains) -> OfTimes:
        """What the inputs add to the log rate."""
        if not self.weights.any():
            return lambda times: np.zeros(len(times), np.float32)
        return Responses.pooled(self._arrivals(inputs), self.taus, self.weights).total

    def of_history(self, spikes: NDArray) -> OfTimes:
        """What its own spikes add."""
        return Responses.pooled([spikes], HISTORY_TAUS, self.history[None], at_once=True).total

    def log_rate(self, inputs: Trains, spikes: NDArray) -> OfTimes:
        """Given the cell's own earlier `spikes`."""
        drive, own = self.drive(inputs), self.of_history(spikes)
        return lambda times: np.float32(self.bias) + drive(times) + own(times)

    def features(self, inputs: Trains, spikes: NDArray) -> OfTimes:
        """`[times, vector]`: the derivative of the log rate."""
        of_inputs = Responses(self._arrivals(inputs), self.taus)
        own = Responses([spikes], HISTORY_TAUS, at_once=True)
        return lambda times: np.hstack(
            [of_inputs.each(times), own.each(times), np.ones((len(times), 1), np.float32)]
        )

    def of_inputs(self, places: NDArray) -> "Cell":
        return self._replace(weights=self.weights[places], delays=self.delays[places])

    def among(self, places: NDArray, count: int) -> "Cell":
        """With its inputs at these `places` among `count`. The others have no effect."""
        weights, delays = np.zeros((count, len(self.taus))), np.zeros(count)
        weights[places], delays[places] = self.weights, self.delays
        return self._replace(weights=weights, delays=delays)

    def _arrivals(self, inputs: Trains) -> Trains:
        return [train + delay for train, delay in zip(inputs, self.delays)]


def exponentials(ages: NDArray) -> NDArray:
    """The parts of the history filter, along a new last axis."""
    return np.exp(-ages[..., None] / HISTORY_TAUS)

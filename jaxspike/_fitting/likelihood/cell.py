"""The model that is fitted to one target: a Poisson GLM, in continuous time.

The cell fires at random. Its potential is the logarithm of its rate per ms:

    log rate(t) = bias + Σ_i Σ_s kernel_i(t − s − delay_i) + Σ_r history(t − r)

Here s runs over the spikes of input i, and r over the cell's own. A kernel is a weighted sum of
alpha PSPs, and the history filter one of exponentials. Both are zero at negative ages:

    kernel_i(age) = Σ_k weights[i, k] · (age / τ_k) · exp(−age / τ_k)
    history(age)  = Σ_k history[k] · exp(−age / HISTORY_TAUS[k])

The delays and the time constants are fixed before the fit, so the log rate is linear in the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._engine.state.responses import Responses
from ..._model.spikes import Trains
from ..types import AtTimes, ByInput, TimeFunction, Train

PSP_TAUS = np.geomspace(0.15, 56.0, 10)  # ms
HISTORY_TAUS = np.geomspace(1.0, 128.0, 8)  # ms
MEMORY = 500.0  # ms; at most 2% of a response is left by then
_SMOOTH_TAU = 1.0  # ms; every cell has the PSPs that are at least this slow

Parameters = Float[np.ndarray, " parameters"]
FeatureFunction = Callable[[AtTimes], Float[np.ndarray, "times parameters"]]


class Cell(NamedTuple):
    """The parameters of the model above."""

    weights: Float[np.ndarray, "inputs taus"]
    history: Float[np.ndarray, " history_taus"]
    bias: float  # the log of the rate at rest, per ms
    delays: ByInput  # ms

    @classmethod
    def constant(cls, rate: float, delays: ByInput, fastest_tau: float = _SMOOTH_TAU) -> "Cell":
        """A cell that fires at `rate` per ms, since all its weights are zero.

        It has the smooth PSPs, and the faster ones down to `fastest_tau`.
        """
        psp_count = (min(fastest_tau, _SMOOTH_TAU) <= PSP_TAUS).sum()
        weights = np.zeros((len(delays), psp_count))
        return cls(weights, np.zeros(len(HISTORY_TAUS)), np.log(rate), delays)

    @property
    def taus(self) -> Float[np.ndarray, " taus"]:
        """The time constants of its PSPs, which are the slowest of `PSP_TAUS`."""
        return PSP_TAUS[-self.weights.shape[1] :]

    @property
    def is_smooth(self) -> bool:
        """Whether it has none of the PSPs that are faster than 1 ms."""
        return bool(self.taus[0] >= _SMOOTH_TAU)

    @property
    def parameters(self) -> Parameters:
        """All that the log rate is linear in: the weights, the history and the bias."""
        return np.concatenate([self.weights.ravel(), self.history, [self.bias]])

    def with_parameters(self, parameters: Parameters) -> "Cell":
        weights, history = np.split(parameters[:-1], [self.weights.size])
        return Cell(weights.reshape(self.weights.shape), history, parameters[-1], self.delays)

    def psp_basis(self, ages: Float[np.ndarray, "*ages"]) -> Float[np.ndarray, "*ages taus"]:
        """The alpha PSPs of which a kernel is a weighted sum."""
        scaled = np.maximum(ages, 0)[..., None] / self.taus
        return scaled * np.exp(-scaled)

    def kernels(self, lags: Float[np.ndarray, " lags"]) -> Float[np.ndarray, "inputs lags"]:
        """What one spike of each input adds to the log rate, `lags` ms after it was fired."""
        return np.einsum("ilk,ik->il", self.psp_basis(lags - self.delays[:, None]), self.weights)

    def input_drive(self, inputs: Trains) -> TimeFunction:
        """What the inputs add to the log rate."""
        if not self.weights.any():
            return lambda times: np.zeros(len(times), np.float32)
        return Responses.pooled(self._arrivals(inputs), self.taus, self.weights).total

    def history_drive(self, spikes: Train) -> TimeFunction:
        """What the cell's own `spikes` add to the log rate."""
        return Responses.pooled([spikes], HISTORY_TAUS, self.history[None], exponential=True).total

    def log_rate(self, inputs: Trains, spikes: Train) -> TimeFunction:
        """The log of the rate per ms, given the inputs and the cell's own earlier `spikes`."""
        from_inputs, from_history = self.input_drive(inputs), self.history_drive(spikes)
        return lambda times: np.float32(self.bias) + from_inputs(times) + from_history(times)

    def features(self, inputs: Trains, spikes: Train) -> FeatureFunction:
        """The rows of the design matrix: `log_rate(t) = features(t) @ parameters`."""
        psps = Responses(self._arrivals(inputs), self.taus)
        history = Responses([spikes], HISTORY_TAUS, exponential=True)
        return lambda times: np.hstack(
            [psps.per_train(times), history.per_train(times), np.ones((len(times), 1), np.float32)]
        )

    def select_inputs(self, indices: Int[np.ndarray, " selected"]) -> "Cell":
        return self._replace(weights=self.weights[indices], delays=self.delays[indices])

    def embed_inputs(self, indices: Int[np.ndarray, " selected"], count: int) -> "Cell":
        """Undoes `select_inputs`. Of the `count` inputs, those not in `indices` have no effect."""
        weights, delays = np.zeros((count, len(self.taus))), np.zeros(count)
        weights[indices], delays[indices] = self.weights, self.delays
        return self._replace(weights=weights, delays=delays)

    def _arrivals(self, inputs: Trains) -> Trains:
        return [train + delay for train, delay in zip(inputs, self.delays)]


def history_basis(ages: Float[np.ndarray, "*ages"]) -> Float[np.ndarray, "*ages history_taus"]:
    """The exponentials of which the history filter is a weighted sum."""
    return np.exp(-ages[..., None] / HISTORY_TAUS)

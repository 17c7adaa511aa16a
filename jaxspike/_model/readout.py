"""The parameters of a readout."""

import equinox as eqx
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import parameter, require_broadcast, require_matrix
from .._common.times import time_parameter


class Readout(eqx.Module):
    """Leaky integrators that never fire, such as one for each class. See `Run.readout`.

    Each is a neuron of `Layer.lif` without a threshold or delays. It forgets no spike, whatever
    the network's `memory`.

    Args:
        weights: `[classes, neurons]`, from the last layer.
        tau_mem: Of the membrane, in ms; a scalar, or `[classes]`.
        tau_syn: Of the current, likewise.
    """

    weights: Array
    tau_mem: Array
    tau_syn: Array

    def __init__(self, weights: ArrayLike, tau_mem: ArrayLike = 10.0, tau_syn: ArrayLike = 5.0):
        self.weights = parameter(weights, "weights")
        self.tau_mem = time_parameter(tau_mem, "tau_mem")
        self.tau_syn = time_parameter(tau_syn, "tau_syn")
        self._require_shapes()

    def _require_shapes(self) -> None:
        require_matrix(self.weights, "weights")
        require_broadcast(self.tau_mem, self.weights.shape[:1], "tau_mem")
        require_broadcast(self.tau_syn, self.weights.shape[:1], "tau_syn")

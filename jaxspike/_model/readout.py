"""`Readout`: the parameters of a network's non-spiking outputs. `_running/readout` runs them."""

import equinox as eqx
import jax
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import parameter, require_broadcast, require_matrix
from .._common.times import time_parameter
from .layer import Layer, PerNeuron
from .mask import Mask, as_mask, masked


class Readout(eqx.Module):
    """Leaky integrators that never fire, such as one for each class.

    Each is a neuron of `Layer.lif` without a threshold or delays. A spike of the network's last
    layer adds its weight to the current I, and between spikes:

        tau_syn · dI/dt = −I
        tau_mem · dv/dt = −v + I + bias

    After `simulate`, `run.readout` gives the potentials v through its methods `mean`, `max` and
    `at`. A readout forgets no spike, whatever the network's `memory`.

    Args:
        weights: `[classes, neurons]`, from the last layer.
        tau_mem: The time constant of the membrane, in ms; a scalar, or `[classes]`.
        tau_syn: The time constant of the current, in ms; a scalar, or `[classes]`.
        bias: A constant current from time zero on, given as the potential at which it would
            settle; a scalar, or `[classes]`.
        filtered_bias: Whether the bias enters through the current, and so rises with `tau_syn`.
        mask: Which connections exist; broadcastable to `[classes, neurons]`.

    Examples:
        The hidden neuron fires once, which excites the first class and inhibits the second:

        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0]])], readout=js.Readout([[2.0], [-1.0]]))
        >>> potentials = js.simulate(network, [[0.0]], 50.0).readout
        >>> [round(value, 2) for value in potentials.max().tolist()]
        [0.5, 0.0]
        >>> [round(value, 2) for value in potentials.mean().tolist()]
        [0.2, -0.1]
        >>> [round(value, 2) for value in potentials.at([1.0, 20.0])[0].tolist()]
        [0.0, 0.28]
    """

    weights: Float[Array, "post pre"]
    tau_mem: PerNeuron
    tau_syn: PerNeuron
    bias: PerNeuron | None
    mask: Mask | None
    filtered_bias: bool = eqx.field(static=True)

    def __init__(
        self,
        weights: ArrayLike,
        tau_mem: ArrayLike = 10.0,
        tau_syn: ArrayLike = 5.0,
        *,
        bias: ArrayLike | None = None,
        filtered_bias: bool = False,
        mask: ArrayLike | None = None,
    ):
        self.weights = parameter(weights, "weights")
        self.tau_mem = time_parameter(tau_mem, "tau_mem")
        self.tau_syn = time_parameter(tau_syn, "tau_syn")
        self.bias = None if bias is None else parameter(bias, "bias")
        self.mask = as_mask(mask)
        self.filtered_bias = bool(filtered_bias)
        self._require_shapes()
        self.weights = masked(self.weights, self.mask)

    def _require_shapes(self) -> None:
        """Raises unless all arrays fit the weights. `checked_network` repeats this at every use."""
        require_matrix(self.weights, "weights")
        require_broadcast(self.tau_mem, self.weights.shape[:1], "tau_mem")
        require_broadcast(self.tau_syn, self.weights.shape[:1], "tau_syn")
        require_broadcast(self.bias, self.weights.shape[:1], "bias")
        require_broadcast(self.mask, self.weights.shape, "mask")

    def _constrained(self) -> "Readout":
        """This readout with its `mask` enforced, which a plain optimiser ignores."""
        return eqx.tree_at(lambda x: x.weights, self, masked(self.weights, self.mask))

    def _as_layer(self) -> Layer:
        """A LIF layer that has the same potentials, for as long as it does not fire."""
        layer = Layer.lif(
            self.weights,
            self.tau_mem,
            self.tau_syn,
            delays=0.0,
            bias=self.bias,
            filtered_bias=self.filtered_bias,
            mask=self.mask,
        )
        return jax.tree.map(lambda x: x.astype(self.weights.dtype), layer)

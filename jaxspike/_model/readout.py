"""The parameters of a readout."""

import equinox as eqx
import jax
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import parameter, require_broadcast, require_matrix
from .._common.times import time_parameter
from .layer import Layer
from .mask import as_mask, masked


class Readout(eqx.Module):
    """Leaky integrators that never fire, such as one for each class. See `Run.readout`.

    Each is a neuron of `Layer.lif` without a threshold or delays. It forgets no spike, whatever
    the network's `memory`.

    Args:
        weights: `[classes, neurons]`, from the last layer.
        tau_mem: Of the membrane, in ms; a scalar, or `[classes]`.
        tau_syn: Of the current, likewise.
        bias: A constant current from time zero on, as for a `Layer`; likewise.
        filtered_bias: Whether that rises with `tau_syn`, as for a `Layer`.
        mask: Which connections exist, as for a `Layer`.
    """

    weights: Array
    tau_mem: Array
    tau_syn: Array
    bias: Array | None
    mask: Array | None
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
        self.bias, self.mask = None if bias is None else parameter(bias, "bias"), as_mask(mask)
        self.filtered_bias = bool(filtered_bias)
        self._require_shapes()
        self.weights = masked(self.weights, self.mask)

    def _require_shapes(self) -> None:
        require_matrix(self.weights, "weights")
        require_broadcast(self.tau_mem, self.weights.shape[:1], "tau_mem")
        require_broadcast(self.tau_syn, self.weights.shape[:1], "tau_syn")
        require_broadcast(self.bias, self.weights.shape[:1], "bias")
        require_broadcast(self.mask, self.weights.shape, "mask")

    def _constrained(self) -> "Readout":
        return eqx.tree_at(lambda x: x.weights, self, masked(self.weights, self.mask))

    def _as_layer(self) -> Layer:
        """One with the same potentials, for as long as it does not fire."""
        constants = self.weights, self.tau_mem, self.tau_syn
        layer = Layer.lif(
            *constants, delays=0.0, bias=self.bias, filtered_bias=self.filtered_bias, mask=self.mask
        )
        return jax.tree.map(lambda x: x.astype(self.weights.dtype), layer)

"""`Readout`: the parameters of a network's non-spiking outputs. `_running/readout` runs them."""

from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
from numpy.typing import ArrayLike

from .._common.checks import parameter, require_broadcast
from .._common.times import time_parameter
from ..kernels._derived import Derived
from .connectivity import Connectivity, Weights, as_connectivity, as_weights
from .layer import Layer, PerNeuron, as_tau_syn, require_projection
from .mask import Mask, as_mask, masked, require_mask
from .synapses import DefaultPSP, Synapses, as_projections, replaced


class Readout(eqx.Module):
    """Leaky integrators that never fire, such as one for each class.

    Each is a neuron of `Layer.lif` without a threshold. A spike of the network's last layer, or
    of its input if it has no layers, adds its weight to the current I at once. Between spikes:

        tau_syn · dI/dt = −I
        tau_mem · dv/dt = −v + I + bias

    After `simulate`, `run.readout` gives the potentials v through its methods `mean`, `max` and
    `at`. A readout forgets no spike, whatever the network's `memory`.

    Args:
        weights: `[classes, neurons]`, from the last layer; or a `Conv`, a `Pool` or a `Sparse`.
        tau_mem: The time constant of the membrane, in ms; a scalar, or `[classes]`.
        tau_syn: The time constant of the current, in ms; a scalar, or `[classes]`. With 0 there is
            no current, and a spike adds its weight to v.
        synapses: Further projections, each `Synapses(weights, delays, source=...)`, from the
            network's input or from any layer. They share the readout's time constants.
        bias: A constant current from time zero on, given as the potential at which it would
            settle; a scalar, or `[classes]`.
        filtered_bias: Whether the bias enters through the current, and so rises with `tau_syn`.
        mask: Which connections exist; broadcastable to the weights.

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

    weights: Weights
    tau_mem: PerNeuron
    tau_syn: PerNeuron | None
    bias: PerNeuron | None
    mask: Mask | None
    filtered_bias: bool = eqx.field(static=True)
    synapses: tuple[Synapses, ...]

    def __init__(
        self,
        weights: ArrayLike | Connectivity,
        tau_mem: ArrayLike = 10.0,
        tau_syn: ArrayLike = 5.0,
        *,
        synapses: Iterable[Synapses] = (),
        bias: ArrayLike | None = None,
        filtered_bias: bool = False,
        mask: ArrayLike | None = None,
    ):
        self.weights = as_weights(weights)
        self.tau_mem, self.tau_syn = time_parameter(tau_mem, "tau_mem"), as_tau_syn(tau_syn)
        self.bias = None if bias is None else parameter(bias, "bias")
        self.mask = as_mask(mask, self.weights)
        self.filtered_bias = bool(filtered_bias)
        further = as_projections(synapses)
        if not all(isinstance(x.psp, DefaultPSP | Derived) for x in further):
            raise ValueError("a readout's synapses take no psp: they share its tau_mem and tau_syn")
        self.synapses = tuple(replaced(x, psp=Derived()) for x in further)
        self._require_shapes()
        self.weights = masked(self.weights, self.mask)

    def _require_shapes(self) -> None:
        """Raises unless all arrays fit the weights. `checked_network` repeats this at every use."""
        as_connectivity(self.weights)._require_shapes("weights")
        for name in "tau_mem", "tau_syn", "bias":
            require_broadcast(getattr(self, name), self.weights.shape[:1], name)
        require_mask(self.mask, self.weights)
        for index, synapses in enumerate(self.synapses):
            require_projection(synapses, self.weights.shape[0], f"synapses[{index}]")

    def _map_synapses(self, change: Callable[[Synapses], Synapses]) -> "Readout":
        """The readout with each of its further projections changed."""
        return replaced(self, synapses=tuple(map(change, self.synapses)))

    def _constrained(self) -> "Readout":
        """This readout with its masks and bounds enforced, which a plain optimiser ignores."""
        readout = self._map_synapses(Synapses._constrained)
        return replaced(readout, weights=masked(self.weights, self.mask))

    def _as_layer(self) -> Layer:
        """A LIF layer that has the same potentials, for as long as it does not fire."""
        blank = Layer.lif([[0.0]], 1.0, float(self.tau_syn is not None), delays=0.0)
        taus = [
            x.reshape(-1, 1) if x.ndim else x for x in (self.tau_mem, self.tau_syn) if x is not None
        ]
        layer = replaced(  # past the constructor, since the values are checked when it runs
            blank,
            psp=jax.tree.unflatten(jax.tree.structure(blank.psp), taus),
            delays=blank.delays[0, 0],
            **{
                x: getattr(self, x)
                for x in ("weights", "synapses", "bias", "filtered_bias", "mask")
            },
        )
        return jax.tree.map(lambda x: jnp.asarray(x, self.weights.dtype), layer)

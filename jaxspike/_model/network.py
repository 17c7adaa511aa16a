"""Layers and networks: parameters only, as pytrees."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import parameter, require_broadcast, require_positive
from ..kernels import DoubleExponential, ExponentialAHP, MacGregor, Reset
from ..kernels._base import Kernel, require_kernel
from ..terms._base import Interaction

Weights = tuple[tuple[Array, ...], ...]  # by layer, then by projection


class Synapses(eqx.Module):
    """A matrix of connections, each with its own weight, delay and PSP. See `Layer`."""

    weights: Array
    delays: Array
    psp: Kernel

    def __init__(self, weights: ArrayLike, delays: ArrayLike = 0.5, psp: Kernel | None = None):
        self.weights = parameter(weights, "weights")
        shape = self.weights.shape
        if len(shape) != 2 or 0 in shape:
            raise ValueError(f"weights must be a [post, pre] matrix, but has shape {shape}")
        checked = parameter(delays, "delays", "non-negative")
        require_broadcast(checked, shape, "delays")
        self.delays = jnp.broadcast_to(checked, shape)
        self.psp = require_kernel(MacGregor() if psp is None else psp, shape, "psp")


class Layer(Synapses):
    """Spike-response neurons that share their inputs (Eq 1).

    A neuron fires at the first time outside its refractory period at which its potential, the
    weighted sum of its PSPs plus its AHPs, is at or above its threshold.

    Args:
        weights: `[post, pre]`; negative for inhibition.
        delays: In ms; a scalar, or broadcastable to `[post, pre]`.
        psp: The response to an input; `kernels.MacGregor()` by default.
        ahp: The response to the neuron's own spike; `kernels.ExponentialAHP()` by default.
        threshold: A scalar, or `[post]`.
        refractory: In ms; a scalar, or `[post]`.
        recurrent: `Synapses(weights, delays, psp)` among the layer's own neurons, `[post, post]`.
            Their delays must be positive.
        terms: Parts of the potential that depend on several inputs at once; see `terms`.
    """

    ahp: Kernel
    threshold: Array
    refractory: Array
    recurrent: Synapses | None
    terms: tuple[Interaction, ...]

    def __init__(
        self,
        weights: ArrayLike,
        delays: ArrayLike = 0.5,
        psp: Kernel | None = None,
        ahp: Kernel | None = None,
        threshold: ArrayLike = 1.0,
        refractory: ArrayLike = 1.0,
        *,
        recurrent: Synapses | None = None,
        terms: Iterable[Interaction] = (),
    ):
        super().__init__(weights, delays, psp)
        shape = (self.size,)
        self.ahp = require_kernel(ExponentialAHP() if ahp is None else ahp, shape, "ahp")
        self.threshold = parameter(threshold, "threshold", "positive")
        self.refractory = parameter(refractory, "refractory", "non-negative")
        require_broadcast(self.threshold, shape, "threshold")
        require_broadcast(self.refractory, shape, "refractory")
        self.recurrent, self.terms = recurrent, tuple(terms)
        if recurrent is not None:
            if type(recurrent) is not Synapses or recurrent.weights.shape != shape * 2:
                raise ValueError(f"recurrent must be Synapses with weights of shape {shape * 2}")
            parameter(recurrent.delays, "recurrent.delays", "positive")
        for index, term in enumerate(self.terms):
            if not isinstance(term, Interaction):
                raise ValueError(f"terms[{index}] must be a term from jaxspike.terms")
            needed = shape + self.weights.shape[1:] * max(term.weights.ndim - 1, 1)
            if term.weights.shape != needed:
                raise ValueError(f"terms[{index}].weights is {term.weights.shape}, not {needed}")

    @classmethod
    def lif(
        cls,
        weights: ArrayLike,
        tau_mem: ArrayLike = 10.0,
        tau_syn: ArrayLike = 5.0,
        *,
        threshold: ArrayLike = 1.0,
        refractory: ArrayLike = 0.0,
        **options: Any,
    ) -> "Layer":
        """Current-based leaky integrate-and-fire neurons that rest at zero and reset to it.

        A weight is the jump of the current; see `kernels.DoubleExponential`. The time constants
        are scalars or `[post]`, in ms. `options` are further arguments of `Layer`.
        """
        membrane, synapse = (
            parameter(x, name, "positive")
            for x, name in ((tau_mem, "tau_mem"), (tau_syn, "tau_syn"))
        )
        psp = DoubleExponential(*(x[:, None] if x.ndim == 1 else x for x in (membrane, synapse)))
        ahp = Reset(parameter(threshold, "threshold", "positive"), membrane)
        return cls(weights, psp=psp, ahp=ahp, threshold=threshold, refractory=refractory, **options)

    @property
    def size(self) -> int:
        """The number of neurons."""
        return self.weights.shape[-2]

    @property
    def _projections(self) -> tuple[Synapses | Interaction, ...]:
        """The parts that have weights."""
        return (self, *([] if self.recurrent is None else [self.recurrent]), *self.terms)


class Network(eqx.Module):
    """Layers in order, each driven by the one before it.

    Args:
        layers: From the first hidden layer to the output layer.
        memory: How long after its emission a spike still counts, in ms (the paper's Υ).
    """

    layers: tuple[Layer, ...]
    memory: float = eqx.field(static=True)

    def __init__(self, layers: Iterable[Layer], memory: float = 500.0):
        self.layers = tuple(layers) if isinstance(layers, Iterable) else ()
        if not self.layers or not all(isinstance(layer, Layer) for layer in self.layers):
            raise ValueError("layers must be a list of one Layer or more")
        for index, (before, layer) in enumerate(pairwise(self.layers), 1):
            if layer.weights.shape[-1] != before.size:
                raise ValueError(
                    f"layers[{index}].weights expects {layer.weights.shape[-1]} inputs, "
                    f"but layers[{index - 1}] has {before.size} neurons"
                )
        self.memory = require_positive(memory, "memory")

    def __repr__(self) -> str:
        if not all(np.ndim(layer.weights) == 2 for layer in self.layers):
            return super().__repr__()
        lines = []
        for layer in self.layers:
            parts = [type(part).__name__ for part in (layer.psp, layer.ahp, *layer.terms)]
            parts += ["recurrent"] * (layer.recurrent is not None)
            lines.append("  {1} -> {0}: {2}".format(*layer.weights.shape, ", ".join(parts)))
        return "\n".join([f"Network(memory={self.memory:g} ms)", *lines])


def require_inputs(network: Network, channels: int | None = None) -> None:
    """Checks that `network` is one network, and takes this many input channels."""
    if not isinstance(network, Network):
        raise ValueError("network must be a Network, as in Network([layer])")
    shape = network.layers[0].weights.shape
    if len(shape) != 2:
        raise ValueError(f"network is a batch (weights {shape}): map over it with jax.vmap")
    if channels not in (None, shape[1]):
        raise ValueError(f"inputs has {channels} channels, but the weights expect {shape[1]}")


def float_type(network: Network) -> Any:
    return jnp.result_type(*jax.tree.leaves(weights_of(network)))


def cast(network: Network, dtype: Any) -> Network:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), network)


def weights_of(network: Network) -> Weights:
    return tuple(tuple(part.weights for part in layer._projections) for layer in network.layers)


def with_weights(network: Network, weights: Weights) -> Network:
    leaves, structure = jax.tree.flatten(network)
    places = weights_of(jax.tree.unflatten(structure, range(len(leaves))))
    for place, matrix in zip(jax.tree.leaves(places), jax.tree.leaves(weights), strict=True):
        leaves[place] = matrix
    return jax.tree.unflatten(structure, leaves)

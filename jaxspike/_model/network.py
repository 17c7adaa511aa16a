"""`Network`: the parameters of all layers as one pytree, and functions that read or change them.

A network holds no state and runs nothing; see `_running`. All its leaves are float arrays, so
`jax.grad` and optax take it as it is.
"""

import math
from collections.abc import Iterable
from itertools import pairwise

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from .._common.checks import is_traced, require_positive
from .._common.times import milliseconds
from ..kernels import Reset
from ..kernels._derived import Derived
from .layer import Layer
from .mask import masked
from .readout import Readout

# The weights by layer, and within a layer in the order of `Layer._projections`.
Weights = tuple[tuple[Float[Array, "..."], ...], ...]


class Network(eqx.Module):
    """Layers in order, each driven by the one before it.

    A network is a pytree of parameters. `jax.grad` gives its gradient as another `Network`, optax
    updates it, and `eqx.tree_at` changes a part of it. `simulate` runs it.

    Args:
        layers: From the first hidden layer to the output layer.
        memory: How long after its emission a spike still counts, in ms. By default no spike is
            forgotten. The paper's Υ is 500.
        readout: Neurons that never fire, driven by the last layer.

    Examples:
        >>> import equinox as eqx
        >>> import numpy as np
        >>> import jaxspike as js
        >>> hidden, output = js.Layer(np.ones((3, 2))), js.Layer.lif(np.ones((1, 3)))
        >>> network = js.Network([hidden, output])
        >>> network
        Network(memory=inf ms)
          2 -> 3: MacGregor, ExponentialAHP
          3 -> 1: DoubleExponential, Reset
        >>> doubled = eqx.tree_at(lambda x: x.layers[1].weights, network, 2 * output.weights)
        >>> doubled.layers[1].weights.tolist()
        [[2.0, 2.0, 2.0]]
    """

    layers: tuple[Layer, ...]
    readout: Readout | None
    memory: float = eqx.field(static=True)

    def __init__(
        self,
        layers: Iterable[Layer],
        memory: float = math.inf,
        *,
        readout: Readout | None = None,
    ):
        self.layers = tuple(layers) if isinstance(layers, Iterable) else ()  # refused below
        self.readout = readout
        memory = milliseconds(memory, "memory")
        self.memory = math.inf if memory == math.inf else require_positive(memory, "memory")
        self._require_layers()
        self._require_connections()

    def _require_layers(self) -> None:
        """Raises unless the parts are of the right types."""
        if not self.layers or not all(isinstance(layer, Layer) for layer in self.layers):
            raise ValueError("layers must be a list of one Layer or more")
        if self.readout is not None and not isinstance(self.readout, Readout):
            raise ValueError("readout must be a Readout, as in Readout(weights)")

    def _require_connections(self) -> None:
        """Raises unless each part fits the one before it."""
        for index, (before, layer) in enumerate(pairwise(self.layers), 1):
            if layer.weights.shape[-1] != before.size:
                raise ValueError(
                    f"layers[{index}].weights expects {layer.weights.shape[-1]} inputs, "
                    f"but layers[{index - 1}] has {before.size} neurons"
                )
        if self.readout is not None and self.readout.weights.shape[-1] != self.layers[-1].size:
            raise ValueError(
                f"readout.weights expects {self.readout.weights.shape[-1]} inputs, "
                f"but the last layer has {self.layers[-1].size} neurons"
            )

    def __repr__(self) -> str:
        if not all(np.ndim(layer.weights) == 2 for layer in self.layers):
            return super().__repr__()
        lines = [f"Network(memory={self.memory:g} ms)", *map(_describe, self.layers)]
        if self.readout is not None:
            classes, neurons = self.readout.weights.shape
            lines.append(f"  {neurons} -> {classes}: Readout")
        return "\n".join(lines)


def _describe(layer: Layer) -> str:
    """A layer's line in the `repr` of its network: its sizes, kernels and optional parts."""
    ahp = Reset if isinstance(layer.ahp, Derived) else type(layer.ahp)
    parts = [kind.__name__ for kind in (type(layer.psp), ahp, *map(type, layer.terms))]
    parts += [name for name in ("recurrent", "bias", "mask") if getattr(layer, name) is not None]
    post, pre = layer.weights.shape
    return f"  {pre} -> {post}: {', '.join(parts)}"


def fires_by_itself(network: Network) -> bool:
    """Whether some neuron's bias reaches its threshold. It is False if those are traced."""
    levels = [(layer.bias, layer.threshold) for layer in network.layers if layer.bias is not None]
    if is_traced(levels):
        return False
    return any(np.greater_equal(bias, threshold).any() for bias, threshold in levels)


def require_rest(network: Network) -> None:
    """Raises unless the network is silent without input."""
    if fires_by_itself(network):
        raise ValueError(
            "this rule needs a network that is silent without input, but a bias reaches its "
            "threshold: use jax.grad of simulate, with a State for a long stream"
        )


def with_bias_as_threshold(network: Network) -> Network:
    """The network with each layer's bias turned into a lower threshold."""
    layers = tuple(layer._with_bias_as_threshold() for layer in network.layers)
    return eqx.tree_at(lambda x: x.layers, network, layers)


def effective(network: Network) -> Network:
    """The network as it acts, with masks, bounds and derived kernels; see `Layer._effective`."""
    if network.readout is not None:
        network = eqx.tree_at(lambda x: x.readout, network, network.readout._constrained())
    layers = tuple(layer._effective() for layer in network.layers)
    return eqx.tree_at(lambda x: x.layers, network, layers)


def has_bias(network: Network) -> bool:
    """Whether any layer has a bias, and so may fire before the first input."""
    return any(layer.bias is not None for layer in network.layers)


def float_type(network: Network) -> np.dtype:
    """The type in which the network is run: the widest among its layers' weights."""
    return jnp.result_type(*jax.tree.leaves(weights_of(network)))


def cast_network(network: Network, dtype: DTypeLike) -> Network:
    """The network with every leaf a JAX array of this type."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), network)


def weights_of(network: Network) -> Weights:
    """The weights of all synapses and terms. Those of a readout are left out."""
    return tuple(tuple(part.weights for part in layer._projections) for layer in network.layers)


def within_masks(network: Network, weights: Weights) -> Weights:
    """Weights for this network, or their gradients, with zeros where it has no connection."""
    return tuple(
        tuple(
            masked(matrix, getattr(part, "mask", None))  # a term has no mask
            for part, matrix in zip(layer._projections, matrices)
        )
        for layer, matrices in zip(network.layers, weights)
    )


def with_weights(network: Network, weights: Weights) -> Network:
    """The network with other weights, given in the order of `weights_of`."""
    leaves, structure = jax.tree.flatten(network)
    # A copy whose leaves are their own indices tells which of the leaves are weights.
    numbered = jax.tree.unflatten(structure, range(len(leaves)))
    indices = [part.weights for layer in numbered.layers for part in layer._projections]
    for index, matrix in zip(indices, jax.tree.leaves(weights), strict=True):
        leaves[index] = matrix
    return jax.tree.unflatten(structure, leaves)

"""`Network`: the parameters of all layers as one pytree, and functions that read or change them.

A network holds no state and runs nothing; see `_running`. All its leaves are float arrays, so
`jax.grad` and optax take it as it is.
"""

import math
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from .._common.checks import is_traced, require_positive
from .._common.times import milliseconds
from .layer import Layer
from .mask import masked
from .readout import Readout
from .summary import summary_of_network
from .synapses import Source, replaced

INPUT = -1  # as the index of a source, it comes before the first layer

# The weights by layer, and within a layer in the order of `Layer._projections`.
Weights = tuple[tuple[Float[Array, "..."], ...], ...]


class Network(eqx.Module):
    """Layers in order, each driven by the one before it and by any others that it names.

    A network is a pytree of parameters. `jax.grad` gives its gradient as another `Network`, optax
    updates it, and `eqx.tree_at` changes a part of it. `simulate` runs it.

    Args:
        layers: From the first hidden layer to the output layer. With a readout there may be none.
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
        Network: 2 inputs, 4 neurons, 22 parameters
          layers[0]: 3 neurons, ExponentialAHP(amplitude=1000, tau=1.2), threshold=1, refractory=1
            from input: dense, 6 weights, delays=0.5, MacGregor(alpha=1.5, beta=1, tau=20)
          layers[1]: 1 LIF neuron, tau_mem=10, tau_syn=5, threshold=1, refractory=0
            from layers[0]: dense, 3 weights, delays=0.5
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
        if not isinstance(layers, Iterable):
            raise ValueError("layers must be a list of one Layer or more")
        self.layers = tuple(layers)
        self.readout = readout
        memory = milliseconds(memory, "memory")
        self.memory = math.inf if memory == math.inf else require_positive(memory, "memory")
        self._require_layers()
        self._require_connections()

    def _require_layers(self) -> None:
        """Raises unless the parts are of the right types."""
        has_parts = self.layers or self.readout is not None
        if not has_parts or not all(isinstance(layer, Layer) for layer in self.layers):
            raise ValueError("layers must be a list of one Layer or more")
        if self.readout is not None and not isinstance(self.readout, Readout):
            raise ValueError("readout must be a Readout, as in Readout(weights)")

    def _require_connections(self) -> None:
        """Raises unless each projection fits its source."""
        for index, part in enumerate(self._parts):
            own = "readout" if isinstance(part, Readout) else f"layers[{index}]"
            names = ["", *(f".synapses[{x}]" for x in range(len(part.synapses)))]
            for name, synapses in zip(names, [part, *part.synapses]):
                source = _index_of(getattr(synapses, "source", None), index)
                if source >= len(self.layers):
                    raise ValueError(
                        f"{own}{name} has source={source}, but there are {len(self.layers)} layers"
                    )
                if (expected := synapses.weights.shape[-1]) != self._size_of(source):
                    its_name = "the input" if source == INPUT else f"layers[{source}]"
                    raise ValueError(
                        f"{own}{name}.weights expects {expected} inputs, but {its_name} has "
                        f"{self._size_of(source)} {'channels' if source == INPUT else 'neurons'}"
                    )

    @property
    def _parts(self) -> tuple[Layer | Readout, ...]:
        return self.layers if self.readout is None else (*self.layers, self.readout)

    @property
    def _channels(self) -> int:
        """The number of inputs."""
        return self._parts[0].weights.shape[-1]

    def _size_of(self, source: int) -> int:
        return self._channels if source == INPUT else self.layers[source].size

    def _sources(self, index: int) -> list[int]:
        """The source of each projection into one of `_parts`, in the order of its `_synapses`."""
        part = self._parts[index]
        recurrent = [index] if getattr(part, "recurrent", None) else []
        return [index - 1, *recurrent, *(_index_of(x.source, index) for x in part.synapses)]

    def __repr__(self) -> str:
        try:
            return summary_of_network(self)
        except (AttributeError, TypeError, ValueError):  # a batch, or leaves that are no arrays
            return super().__repr__()


def _index_of(source: Source | None, target: int) -> int:
    return target - 1 if source is None else INPUT if source == "input" else source


def fires_by_itself(network: Network) -> bool:
    """Whether some neuron's bias reaches its threshold. It is False if those are traced."""
    levels = [(x.bias, x.threshold, x.leak) for x in network.layers if x.bias is not None]
    if is_traced(levels):
        return False
    # Without a leak, any positive bias gets there.
    reach = (np.greater_equal(x, top) if leaks else np.greater(x, 0) for x, top, leaks in levels)
    return any(x.any() for x in reach)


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
    layers = tuple(layer._effective() for layer in network.layers)
    return replaced(
        network, layers=layers, readout=network.readout and network.readout._constrained()
    )


def has_bias(network: Network) -> bool:
    """Whether any layer has a bias, and so may fire before the first input."""
    return any(layer.bias is not None for layer in network.layers)


def float_type(network: Network) -> np.dtype:
    """The type in which the network is run: the widest among its layers' weights, if it has any."""
    return jnp.result_type(*jax.tree.leaves(weights_of(network) or network._parts[0].weights))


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

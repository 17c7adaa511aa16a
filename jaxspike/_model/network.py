"""A network: parameters only, as a pytree."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import is_traced, require_positive
from .._common.times import milliseconds
from .layer import Layer
from .mask import masked
from .readout import Readout

Weights = tuple[tuple[Array, ...], ...]  # by layer, then by projection

DEFAULT_MEMORY = 500.0  # ms


class Network(eqx.Module):
    """Layers in order, each driven by the one before it.

    Args:
        layers: From the first hidden layer to the output layer.
        memory: How long after its emission a spike still counts, in ms (the paper's Υ).
            It may be `math.inf` if every PSP is `DoubleExponential` or `Alpha`, and every AHP
            `ExponentialAHP`, `Reset` or `AdaptiveAHP`. If you give none, and 500 ms cuts off
            responses that matter, a run warns.
        readout: Neurons that never fire, driven by the last layer.
    """

    layers: tuple[Layer, ...]
    readout: Readout | None
    memory: float = eqx.field(static=True)

    def __init__(
        self,
        layers: Iterable[Layer],
        memory: float = DEFAULT_MEMORY,
        *,
        readout: Readout | None = None,
    ):
        self.layers, self.readout = tuple(layers) if isinstance(layers, Iterable) else (), readout
        memory = milliseconds(memory, "memory")
        self.memory = math.inf if memory == math.inf else require_positive(memory, "memory")
        self._require_layers()
        self._require_connections()

    def _require_layers(self) -> None:
        if not self.layers or not all(isinstance(layer, Layer) for layer in self.layers):
            raise ValueError("layers must be a list of one Layer or more")
        if self.readout is not None and not isinstance(self.readout, Readout):
            raise ValueError("readout must be a Readout, as in Readout(weights)")

    def _require_connections(self) -> None:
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
        if self.memory == math.inf and not all(layer._is_exponential for layer in self.layers):
            raise ValueError("memory must be finite, unless all kernels are sums of exponentials")

    def __getstate__(self) -> dict[str, Any]:
        """A pickle would lose which memory is the default; see `has_default_memory`."""
        return vars(self) | {"memory": None if has_default_memory(self) else self.memory}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"readout": None} | state | {"memory": state["memory"] or DEFAULT_MEMORY})

    def __repr__(self) -> str:
        if not all(np.ndim(layer.weights) == 2 for layer in self.layers):
            return super().__repr__()
        lines = []
        for layer in self.layers:
            parts = [type(part).__name__ for part in (layer.psp, layer.ahp, *layer.terms)]
            parts += ["recurrent"] * (layer.recurrent is not None)
            parts += ["bias"] * (layer.bias is not None) + ["mask"] * (layer.mask is not None)
            lines.append("  {1} -> {0}: {2}".format(*layer.weights.shape, ", ".join(parts)))
        if self.readout is not None:
            lines.append("  {1} -> {0}: Readout".format(*self.readout.weights.shape))
        return "\n".join([f"Network(memory={self.memory:g} ms)", *lines])


def has_default_memory(network: Network) -> bool:
    """By identity: a flag would give equal networks different tree structures."""
    return network.memory is DEFAULT_MEMORY


def as_chosen(memory: float) -> float:
    """The same number, but never the default."""
    return memory + 0.0


def require_finite_memory(network: Network) -> None:
    if network.memory == math.inf:
        raise ValueError("this rule keeps every spike that still counts, so memory must be finite")


def fires_by_itself(network: Network) -> bool:
    """Whether a bias reaches a threshold. It cannot see traced networks."""
    levels = [(x.bias, x.threshold) for x in network.layers if x.bias is not None]
    return not is_traced(levels) and any(np.greater_equal(*pair).any() for pair in levels)


def require_rest(network: Network) -> None:
    if fires_by_itself(network):
        raise ValueError(
            "this rule needs a network that is silent without input, but a bias reaches its "
            "threshold: use jax.grad of simulate, with a State for a long stream"
        )


def settled(network: Network) -> Network:
    """See `Layer._settled`."""
    return eqx.tree_at(lambda x: x.layers, network, tuple(x._settled() for x in network.layers))


def tied(network: Network) -> Network:
    """See `Layer._tied`."""
    if network.readout is not None:
        network = eqx.tree_at(lambda x: x.readout, network, network.readout._constrained())
    return eqx.tree_at(lambda x: x.layers, network, tuple(x._tied() for x in network.layers))


def has_bias(network: Network) -> bool:
    """Whether it may fire before any input."""
    return any(layer.bias is not None for layer in network.layers)


def float_type(network: Network) -> Any:
    return jnp.result_type(*jax.tree.leaves(weights_of(network)))


def cast(network: Network, dtype: Any) -> Network:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), network)


def weights_of(network: Network) -> Weights:
    return tuple(tuple(part.weights for part in layer._projections) for layer in network.layers)


def within_masks(network: Network, weights: Weights) -> Weights:
    """Weights for this network, or their gradients, with zeros where it has no connection."""
    return tuple(
        tuple(masked(x, getattr(part, "mask", None)) for part, x in zip(layer._projections, some))
        for layer, some in zip(network.layers, weights)
    )


def with_weights(network: Network, weights: Weights) -> Network:
    leaves, structure = jax.tree.flatten(network)
    places = weights_of(jax.tree.unflatten(structure, range(len(leaves))))
    for place, matrix in zip(jax.tree.leaves(places), jax.tree.leaves(weights), strict=True):
        leaves[place] = matrix
    return jax.tree.unflatten(structure, leaves)

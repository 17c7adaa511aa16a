"""Checks a network at the start of every function that uses one.

JAX users change a network with `eqx.tree_at` and `jax.tree.map`, which go round the constructors.
So the constructors' conversions and checks of shapes are repeated here.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._common.checks import AnyArray, Unchecked, as_floats, is_float_array
from .._common.times import milliseconds
from .layer import Layer
from .mask import as_mask
from .network import Network
from .readout import Readout
from .synapses import Synapses, replaced


def checked_network(network: Network, channels: int | None = None) -> Network:
    """The network with its arrays as the constructors make them, or an error that says why not.

    Types and shapes are static, so this works under `jit` too. For values, see `network_status`.

    Args:
        network: What the user passed. It must be one network, and not a batch.
        channels: The number of input channels that it must take, if that is known.
    """
    if not isinstance(network, Network):
        raise ValueError("network must be a Network, as in Network([layer])")
    network = jax.tree.map_with_path(_as_array, network, is_leaf=_is_list_of_numbers)
    _require_shapes(network, channels)
    layers = tuple(layer._map_synapses(_with_laid_out_delays) for layer in network.layers)
    readout = network.readout and network.readout._map_synapses(_with_laid_out_delays)
    return replaced(network, layers=layers, readout=readout)


def _is_list_of_numbers(node: object) -> bool:
    """Whether a list stands for one array, unlike a list of layers, terms or kernels."""
    return isinstance(node, list) and bool(node) and not isinstance(node[0], eqx.Module)


def _as_array(path: tuple[object, ...], leaf: Unchecked) -> Float[AnyArray, "..."] | None:
    """A leaf as an array of floats. An error names it by its `path` in the network."""
    if is_float_array(leaf):
        return leaf
    name = jax.tree_util.keystr(path).removeprefix(".")
    if name.endswith(".mask"):
        return as_mask(leaf)
    return jnp.asarray(as_floats(milliseconds(leaf, name), name))


def _require_shapes(network: Network, channels: int | None) -> None:
    """Raises unless each part is sound, and fits the part or the inputs before it."""
    network._require_layers()
    shape = network._parts[0].weights.shape
    if len(shape) > 2:
        raise ValueError(f"network is a batch (weights {shape}): map over it with jax.vmap")
    for index, layer in enumerate(network.layers):
        _require_shapes_of_part(layer, f"layers[{index}]")
    if network.readout is not None:
        _require_shapes_of_part(network.readout, "readout")
    network._require_connections()
    if channels not in (None, shape[1]):
        raise ValueError(f"inputs has {channels} channels, but the weights expect {shape[1]}")


def _require_shapes_of_part(part: Layer | Readout, name: str) -> None:
    """Runs the part's own checks, and puts its name in front of any error."""
    try:
        part._require_shapes()
    except ValueError as error:
        raise ValueError(f"{name}.{error}") from None


def _with_laid_out_delays(synapses: Synapses) -> Synapses:
    return replaced(synapses, delays=synapses._laid_out_delays())


def checked_for_rule(network: Network, rule: str, channels: int | None = None) -> Network:
    """`checked_network`, for a `rule` that is written for the paper's chains of matrices.

    Each synapse gets a delay of its own, unless `share_delays` says otherwise.
    """
    network = checked_network(network, channels)
    if not network.layers:
        raise ValueError(f"{rule} needs a network with layers")
    for index, layer in enumerate(network.layers):
        for feature in layer._extensions:
            raise ValueError(
                f"{rule} cannot run layers[{index}], which has {feature}: use jax.grad of simulate"
            )

    def with_matrix(synapses: Synapses) -> Synapses:
        if synapses.delays.ndim:
            return synapses
        return replaced(synapses, delays=jnp.broadcast_to(synapses.delays, synapses.weights.shape))

    return replaced(network, layers=tuple(x._map_synapses(with_matrix) for x in network.layers))

"""Checks a network where it is used, since `tree_at` and `tree.map` go round the constructors."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._common.checks import as_floats, is_float_array
from .._common.times import milliseconds
from ..kernels import DoubleExponential
from .layer import Layer
from .mask import as_mask
from .network import Network
from .synapses import Synapses


def usable(network: Network, channels: int | None = None) -> Network:
    """One network for this many input channels, with its arrays as the constructors make them.

    Types and shapes are static, so this works under `jit` too. For values, see `network_status`.
    """
    if not isinstance(network, Network):
        raise ValueError("network must be a Network, as in Network([layer])")
    network = jax.tree.map_with_path(_as_array, network, is_leaf=_is_list_of_numbers)
    network._require_layers()
    shape = network.layers[0].weights.shape
    if len(shape) > 2:
        raise ValueError(f"network is a batch (weights {shape}): map over it with jax.vmap")
    parts = {f"layers[{index}]": layer for index, layer in enumerate(network.layers)}
    for name, part in (parts | {"readout": network.readout}).items():
        try:
            if part is not None:
                part._require_shapes()
        except ValueError as error:
            raise ValueError(f"{name}.{error}") from None
    network._require_connections()
    if channels not in (None, shape[1]):
        raise ValueError(f"inputs has {channels} channels, but the weights expect {shape[1]}")
    for name, layer in parts.items():
        _warn_if_untied(layer, name)
    layers = tuple(map(_with_full_delays, network.layers))
    if type(network.layers) is tuple and all(x is y for x, y in zip(layers, network.layers)):
        return network
    return Network(layers, network.memory, readout=network.readout)


def _is_list_of_numbers(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and not isinstance(node[0], eqx.Module)


def _as_array(path: Any, leaf: Any) -> Any:
    if is_float_array(leaf):
        return leaf
    name = jax.tree_util.keystr(path)[1:]
    if name.endswith(".mask"):
        return as_mask(leaf)
    return jnp.asarray(as_floats(milliseconds(leaf, name), name))


def _with_full_delays(layer: Layer) -> Layer:
    def of(synapses: Any) -> Any:
        if (delays := synapses._laid_out_delays()) is synapses.delays:
            return synapses
        return eqx.tree_at(lambda x: x.delays, synapses, delays)

    feedback: Synapses | None = layer.recurrent
    if feedback is not None and (full := of(feedback)) is not feedback:
        layer = eqx.tree_at(lambda x: x.recurrent, layer, full)
    return of(layer)


def _warn_if_untied(layer: Layer, name: str) -> None:
    is_lif = layer._reset._is_implied and isinstance(layer.psp, DoubleExponential)
    if is_lif and layer._tau_mem() is None:
        warnings.warn(
            f"{name}.psp.tau_mem now differs by input, so the reset no longer follows it or the "
            f"threshold. For one tau_mem a neuron, give it the shape {(layer.size, 1)}",
            stacklevel=4,
        )

"""The text that a `Network` prints as: its shape, its constants and its number of parameters."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..kernels import AdaptiveAHP, Delta
from ..kernels._base import Kernel
from ..kernels._derived import Derived
from .layer import Layer
from .synapses import Synapses

if TYPE_CHECKING:
    from .network import Network


def summary_of_network(network: "Network") -> str:
    """A line for each layer, and under it one for each projection. It raises for a batch."""
    arrays = jax.tree.leaves_with_path(network)
    parameters = sum(x.size for path, x in arrays if getattr(path[-1], "name", "") != "mask")
    neurons = sum(layer.size for layer in network.layers)
    counts = {"input": network._channels, "neuron": neurons, "parameter": parameters}
    memory = f", memory={network.memory:g}" if network.memory < math.inf else ""
    lines = [f"Network: {', '.join(counted(*x) for x in counts.items())}{memory}"]
    for index, part in enumerate(network._parts):
        part._require_shapes()
        if isinstance(part, Layer):
            layer = part
            lines.append(f"  layers[{index}]: {', '.join(_neurons(layer))}")
        else:
            layer = part._as_layer()
            words = (
                counted("integrator", layer.size),
                *_time_constants(layer),
                *_named(part, "bias"),
            )
            lines.append(f"  readout: {', '.join(words)}")
        for place, (synapses, source) in enumerate(zip(layer._synapses, network._sources(index))):
            is_named = isinstance(synapses.psp, Derived) or (not place and layer._has_derived_reset)
            words = *_connections(synapses), *[_kernel(synapses.psp)] * (not is_named)
            lines.append(
                f"    from {'input' if source < 0 else f'layers[{source}]'}: {', '.join(words)}"
            )
        lines += [
            f"    {type(x).__name__}: {counted('weight', x.weights.size)}" for x in layer.terms
        ]
    return "\n".join(lines)


def counted(noun: str, count: int) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _neurons(layer: Layer) -> list[str]:
    constants = _named(layer, "threshold", "refractory", "reset", "bias") + ["hold"] * layer.hold
    if not layer._has_derived_reset:
        return [counted("neuron", layer.size), _kernel(layer.ahp), *constants]
    kind = counted("LIF neuron" if layer.leak else "IF neuron", layer.size)
    adaptation = layer.ahp.adaptation if isinstance(layer.ahp, AdaptiveAHP) else ()
    return [
        kind,
        *_time_constants(layer),
        *constants,
        *(f"adaptation={_kernel(x)}" for x in adaptation),
    ]


def _time_constants(layer: Layer) -> list[str]:
    tau_mem, tau_syn = map(_value, layer.psp._time_constants() or ())
    return [f"tau_mem={tau_mem}", f"tau_syn={0 if isinstance(layer.psp, Delta) else tau_syn}"]


def _connections(synapses: Synapses) -> list[str]:
    connectivity = synapses._connectivity
    weights = counted("weight", connectivity._parameters.size)
    masked = ["masked"] * (synapses.mask is not None)
    return [connectivity._summary(), weights, *masked, *_named(synapses, "delays")]


def _kernel(kernel: Kernel) -> str:
    names = (field.name for field in dataclasses.fields(kernel) if not field.name.startswith("_"))
    return f"{type(kernel).__name__}({', '.join(_named(kernel, *names))})"


def _named(part: object, *names: str) -> list[str]:
    """Those of the fields that hold arrays."""
    fields = {name: jax.tree.leaves(getattr(part, name)) for name in names}
    return [f"{name}={'/'.join(map(_value, arrays))}" for name, arrays in fields.items() if arrays]


def _value(array: jax.Array) -> str:
    """The one value of an array, or its range."""
    values = np.asarray(array)
    low, high = (f"{x:.4g}" for x in (values.min(initial=np.inf), values.max(initial=-np.inf)))
    return low if low == high else f"{low} to {high}"

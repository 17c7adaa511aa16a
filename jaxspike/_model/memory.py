"""How long a spike acts, which follows from the kernels, the delays and the weights.

By default a network forgets nothing. But a response decays, so a sum over spikes can stop where the
rest is lost in rounding, and a run over a long recording can drop those spikes. Both limits are
computed within the program, so they also hold for networks that are traced or being trained.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from .._common.types import Time
from ..kernels._base import Kernel
from ..terms._base import Interaction
from .layer import Layer
from .network import Network, cast_network, float_type

PAPERS_MEMORY = 500.0  # ms; its Υ


def lifetime(
    layer: Layer, weights: Float[Array, "..."], kernel: Kernel | Interaction, landmarks: PyTree
) -> Time:
    """The age from which all the weighted responses of a kernel are lost in rounding."""
    # The larger a weight is beside the threshold, the longer its response counts.
    scale = lax.stop_gradient(4 * layer.threshold.min() / jnp.abs(weights).max(initial=0))
    return kernel._reach(landmarks, jnp.minimum(scale, 1)).max()


@partial(jax.jit, inline=True)
def kept_for(network: Network) -> Time:
    """For how many ms a run over a long recording must keep a spike.

    That is the network's `memory` if it is finite. Otherwise it is the time for a spike to pass
    through all layers and for the slowest response to fade, and the paper's memory at least.
    """
    dtype = float_type(network)
    if network.memory < math.inf:
        return jnp.asarray(network.memory, dtype)
    layers = [
        layer._effective() for layer in lax.stop_gradient(cast_network(network, dtype)).layers
    ]
    delay = sum(
        jnp.stack([x.delays.max(initial=0) for x in layer._synapses]).max() for layer in layers
    )
    longest = jnp.stack([_longest_lifetime(layer) for layer in layers]).max()
    return jnp.maximum(delay + longest, PAPERS_MEMORY).astype(dtype)


def _longest_lifetime(layer: Layer) -> Time:
    responses: list[tuple[Array, Kernel | Interaction]] = [
        (jnp.ones_like(layer.threshold), layer.ahp),
        *((x._connectivity._parameters, x.psp) for x in layer._synapses),
        *((term.weights, term) for term in layer.terms),
    ]
    ages = [lifetime(layer, weights, kernel, kernel._landmarks()) for weights, kernel in responses]
    return jnp.stack(ages).max()

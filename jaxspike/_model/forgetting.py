"""Tells whether the default `memory` cuts off responses that still matter.

A spike stops counting `memory` ms after its emission. The default, the paper's 500 ms, is too short
for slow kernels or long delays, and the spikes would then be wrong without any sign of it. So a
network whose user chose no memory is tested, and a run warns if the test fails.
"""

from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._common.checks import is_traced
from .._common.types import Flag, Time
from .._xla.fused import fused_call
from ..kernels._base import Kernel
from ..terms._base import Interaction
from .layer import Layer
from .network import Network, cast_network, float_type, has_default_memory
from .status import Status, raise_on_failure
from .synapses import Synapses

_LARGEST_PEAK = 10.0  # thresholds; the tail of a larger response is measured against this
_TERM_AGES = 12  # the number of ages at which each argument of a term is tried


class _Tail(NamedTuple):
    """What forgetting takes from a response of weight one. The arrays broadcast to the weights."""

    height: Float[Array, "..."]  # the largest magnitude that is cut off
    peak: Float[Array, "..."]  # the largest magnitude at any age
    negligible: float  # the share of the peak that may be cut off


def warn_if_forgetful(network: Network, elapsed: float | Time = jnp.inf) -> None:
    """Warns if a run that lasts `elapsed` ms from its first spike would lose something.

    It does nothing for a traced network, whose values it cannot see.
    """
    if has_default_memory(network) and elapsed > network.memory and not is_traced(network):
        with jax.core.eval_context():  # computes now, even if the caller is being traced
            raise_on_failure(Status.SHORT_MEMORY * _compiled_is_forgetful(network))


def is_forgetful(network: Network) -> Flag:
    """Whether the network's memory cuts off a response that matters, in any layer."""
    network = cast_network(lax.stop_gradient(network), float_type(network))
    layers = [_with_extremes(layer._tied()) for layer in network.layers]

    def any_forgets(layers: list[Layer]) -> Flag:
        return jnp.stack([_forgets(layer, network.memory) for layer in layers]).any()

    return fused_call(any_forgets, layers)  # which compiles much sooner than each step by itself


def _with_extremes(layer: Layer) -> Layer:
    """The layer with only the longest delays, and the largest weights if their PSPs are alike."""

    def extremes(synapses: Synapses) -> tuple[Array, Array]:
        is_alike = all(x.size == 1 for x in jax.tree.leaves((synapses.psp, layer.threshold)))
        weights = jnp.abs(synapses.weights)
        return (weights.max(keepdims=True) if is_alike else weights), synapses.delays.max(
            keepdims=True
        )

    values = [extremes(synapses) for synapses in layer._synapses]
    return eqx.tree_at(
        lambda x: [y for z in x._synapses for y in (z.weights, z.delays)],
        layer,
        jax.tree.leaves(values),
    )


_compiled_is_forgetful = eqx.filter_jit(is_forgetful)


def _forgets(layer: Layer, memory: float) -> Flag:
    """Whether the tail of the layer's AHP, of a PSP or of a term matters."""
    ahp = jax.tree.map(lambda constant: constant.reshape(-1, 1), layer.ahp)
    unit_weights = jnp.ones((1, 1), layer.weights.dtype)
    verdicts = [_matters(layer, unit_weights, _tail_of_kernel(ahp, jnp.asarray(memory)))]
    for projection in layer._projections:
        # The memory runs from a spike's emission, but its response only from its arrival.
        if isinstance(projection, Interaction):
            tail = _tail_of_term(projection, memory - layer.delays.max())
        else:
            tail = _tail_of_kernel(projection.psp, memory - projection.delays.max())
        verdicts.append(_matters(layer, projection.weights, tail))
    return jnp.stack(verdicts).any()


def _matters(layer: Layer, weights: Float[Array, "post ..."], tail: _Tail) -> Flag:
    """Whether any weighted tail is more than a negligible share of its response."""
    threshold = layer.threshold.reshape(-1, *[1] * (weights.ndim - 1))
    peak = jnp.minimum(jnp.abs(weights) * tail.peak, _LARGEST_PEAK * threshold)
    return (jnp.abs(weights) * tail.height > tail.negligible * peak).any()


def _tail_of_kernel(kernel: Kernel, age: Time) -> _Tail:
    """The tail from `age` on. It is highest at that age, or else at a later peak."""
    peaks = kernel._landmarks().peaks
    later_heights = (jnp.where(peak.age >= age, jnp.abs(peak.height), 0) for peak in peaks)
    return _Tail(
        height=reduce(jnp.maximum, later_heights, jnp.abs(kernel(age))),
        peak=reduce(jnp.maximum, (jnp.abs(peak.height) for peak in peaks)),
        negligible=kernel._NEGLIGIBLE_TAIL,
    )


def _tail_of_term(term: Interaction, age: Time) -> _Tail:
    """The tail at `age`, estimated on a grid of ages, since a term's peaks are not known.

    A term's response to several spikes is cut off as soon as the oldest of them is forgotten.
    """
    ages = jnp.geomspace(0.1, jnp.maximum(age, 1.0), _TERM_AGES)
    grid = jnp.meshgrid(*[ages] * (term.weights.ndim - 1))
    magnitudes = jnp.abs(term(*grid))
    is_cut = reduce(jnp.maximum, grid) == ages[-1]
    return _Tail(
        height=jnp.where(is_cut, magnitudes, 0).max(),
        peak=magnitudes.max(),
        negligible=term._NEGLIGIBLE_TAIL,
    )

"""Tells whether the default `memory` cuts off responses that still matter."""

from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._common.checks import is_traced
from ..kernels._base import Kernel
from ..terms._base import Interaction
from .layer import Layer
from .network import Network, cast, float_type, has_default_memory
from .status import Status, raise_on_failure

_LARGEST_PEAK = 10.0  # thresholds; the cut of a larger response is measured against this
_TERM_AGES = 12  # at which each argument of a term is tried


def warn_if_forgetful(network: Network, elapsed: float = jnp.inf) -> None:
    """For a run that lasts `elapsed` ms from its first spike. It cannot see traced networks."""
    if has_default_memory(network) and elapsed > network.memory and not is_traced(network):
        with jax.core.eval_context():
            raise_on_failure(Status.SHORT_MEMORY * _is_forgetful(network))


def is_forgetful(network: Network) -> Array:
    network = cast(lax.stop_gradient(network), float_type(network))
    return jnp.stack([_forgets(x._tied(), network.memory) for x in network.layers]).any()


def _forgets(layer: Layer, memory: float) -> Array:
    def matters(weights: Array, cut: Array, peak: Array, negligible: float) -> Array:
        threshold = layer.threshold.reshape(-1, *[1] * (weights.ndim - 1))
        size = jnp.minimum(jnp.abs(weights) * peak, _LARGEST_PEAK * threshold)
        return (jnp.abs(weights) * cut > negligible * size).any()

    ahp = jax.tree.map(lambda x: x.reshape(-1, 1), layer.ahp)
    ones = jnp.ones((layer.size, 1), layer.weights.dtype)
    verdicts = [matters(ones, *_cut_and_peak(ahp, jnp.asarray(memory)), ahp._NEGLIGIBLE_TAIL)]
    for part in layer._projections:
        if isinstance(part, Interaction):
            sizes, negligible = _of_term(part, memory - layer.delays.max()), part._NEGLIGIBLE_TAIL
        else:
            sizes = _cut_and_peak(part.psp, memory - part.delays.max())
            negligible = part.psp._NEGLIGIBLE_TAIL
        verdicts.append(matters(part.weights, *sizes, negligible))
    return jnp.stack(verdicts).any()


def _cut_and_peak(kernel: Kernel, age: Array) -> tuple[Array, Array]:
    """The largest size of a response from `age` on, and at any age."""
    peaks = kernel._landmarks().peaks
    later = (jnp.where(peak.age >= age, jnp.abs(peak.height), 0) for peak in peaks)
    heights = (jnp.abs(peak.height) for peak in peaks)
    return reduce(jnp.maximum, later, jnp.abs(kernel(age))), reduce(jnp.maximum, heights)


def _of_term(term: Interaction, age: Array) -> tuple[Array, Array]:
    """Likewise, on a grid of ages. A tuple is cut off when its oldest spike is."""
    ages = jnp.geomspace(0.1, jnp.maximum(age, 1.0), _TERM_AGES)
    grid = jnp.meshgrid(*[ages] * (term.weights.ndim - 1))
    sizes = jnp.abs(term(*grid))
    return jnp.where(reduce(jnp.maximum, grid) == ages[-1], sizes, 0).max(), sizes.max()


_is_forgetful = eqx.filter_jit(is_forgetful)

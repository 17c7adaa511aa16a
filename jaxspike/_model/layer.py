"""A layer of spiking neurons: parameters only, as a pytree."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import parameter, require_broadcast, require_matrix
from .._common.times import time_parameter
from ..kernels import DoubleExponential, ExponentialAHP, MacGregor, Reset
from ..kernels._base import Kernel, require_kernel
from ..terms._base import Interaction


class Synapses(eqx.Module):
    """A matrix of connections, each with its own weight, delay and PSP. See `Layer`."""

    weights: Array
    delays: Array
    psp: Kernel

    def __init__(self, weights: ArrayLike, delays: ArrayLike = 0.5, psp: Kernel | None = None):
        self.weights = parameter(weights, "weights")
        self.delays = time_parameter(delays, "delays", "non-negative")
        self.psp = MacGregor() if psp is None else psp
        Synapses._require_shapes(self)
        self.delays = jnp.broadcast_to(self.delays, self.weights.shape)
        self.psp = self.psp._implied(psp is None)

    def _require_shapes(self) -> None:
        require_matrix(self.weights, "weights")
        require_broadcast(self.delays, self.weights.shape, "delays")
        require_kernel(self.psp, self.weights.shape, "psp")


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
        super().__init__(weights, delays, MacGregor() if psp is None else psp)
        self.ahp = ExponentialAHP() if ahp is None else ahp
        self.threshold = parameter(threshold, "threshold", "positive")
        self.refractory = time_parameter(refractory, "refractory", "non-negative")
        self.recurrent, self.terms = recurrent, tuple(terms)
        self._require_shapes()
        self.ahp = self.ahp._implied(False)
        if recurrent is not None:
            parameter(recurrent.delays, "recurrent.delays", "positive")
            self.recurrent = eqx.tree_at(lambda x: x.psp, recurrent, recurrent.psp._implied(False))

    def _require_shapes(self) -> None:
        super()._require_shapes()
        shape = (self.size,)
        require_kernel(self.ahp, shape, "ahp")
        require_broadcast(self.threshold, shape, "threshold")
        require_broadcast(self.refractory, shape, "refractory")
        if self.recurrent is not None:
            if type(self.recurrent) is not Synapses or self.recurrent.weights.shape != shape * 2:
                raise ValueError(f"recurrent must be Synapses with weights of shape {shape * 2}")
            require_broadcast(self.recurrent.delays, shape * 2, "recurrent.delays")
            require_kernel(self.recurrent.psp, shape * 2, "recurrent.psp")
        for index, term in enumerate(self.terms):
            if not isinstance(term, Interaction):
                raise ValueError(f"terms[{index}] must be a term from jaxspike.terms")
            needed = shape + self.weights.shape[1:] * max(term.weights.ndim - 1, 1)
            if term.weights.shape != needed:
                raise ValueError(f"terms[{index}].weights is {term.weights.shape}, not {needed}")
            constants = eqx.tree_at(lambda x: x.weights, term, None)
            require_broadcast(constants, (), f"terms[{index}]: a constant")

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

        The layer stays LIF however it is trained or changed. Its reset follows `threshold` and
        `psp.tau_mem`, and recurrent synapses that were given no PSP follow `psp`. The arrays of
        those two kernels are only copies, which have no effect and no gradient. For a reset of
        its own, build a `Layer` with `ahp=kernels.Reset(...)`.
        """
        membrane, synapse = time_parameter(tau_mem, "tau_mem"), time_parameter(tau_syn, "tau_syn")
        psp = DoubleExponential(*(x[:, None] if x.ndim == 1 else x for x in (membrane, synapse)))
        ahp = Reset(parameter(threshold, "threshold", "positive"), membrane)
        layer = cls(
            weights, psp=psp, ahp=ahp, threshold=threshold, refractory=refractory, **options
        )
        if layer.recurrent is not None and options["recurrent"].psp._is_implied:
            shared = jax.tree.map(jnp.copy, psp)._implied()
            layer = eqx.tree_at(lambda x: x.recurrent.psp, layer, shared)
        return tie(layer, "ahp")

    @property
    def size(self) -> int:
        """The number of neurons."""
        return self.weights.shape[-2]

    @property
    def _projections(self) -> tuple[Synapses | Interaction, ...]:
        """The parts that have weights."""
        return (self, *([] if self.recurrent is None else [self.recurrent]), *self.terms)

    @property
    def _is_exponential(self) -> bool:
        """Whether every response is a sum of exponentials."""
        psps = (x.psp for x in (self, self.recurrent) if x is not None)
        is_leaky = all(psp._time_constants() is not None for psp in psps)
        return is_leaky and isinstance(self.ahp, ExponentialAHP) and not self.terms

    def _tau_mem(self) -> Array | None:
        """One value or one a neuron, if the PSP has such a time constant."""
        if not isinstance(self.psp, DoubleExponential):
            return None
        tau = self.psp.tau_mem
        if tau.ndim == self.weights.ndim - 2:  # any axes are those of a batch of networks
            return tau
        return tau[..., 0] if tau.shape[-1] == 1 else None

    def _tied(self) -> "Layer":
        """With its implied kernels up to date. Whatever uses a layer's kernels starts here."""
        layer, tau_mem = self, self._tau_mem()
        if tau_mem is not None and self.ahp._is_implied:
            reset = self.threshold, tau_mem
            layer = eqx.tree_at(lambda x: (x.ahp.amplitude, x.ahp.tau), layer, reset)
        feedback = followers(self).get("recurrent.psp")
        if tau_mem is not None and isinstance(feedback, DoubleExponential) and feedback._is_implied:
            layer = eqx.tree_at(lambda x: x.recurrent.psp, layer, self.psp._implied())
        return layer


def followers(layer: Layer) -> dict[str, Kernel]:
    """The kernels that can follow a LIF layer's constants, by their paths."""
    feedback = {} if layer.recurrent is None else {"recurrent.psp": layer.recurrent.psp}
    return {"ahp": layer.ahp} | feedback


def tie(layer: Layer, *paths: str) -> Layer:
    """Makes these `followers` follow."""
    for path in paths:
        layer = eqx.tree_at(attrgetter(path), layer, replace_fn=lambda kernel: kernel._implied())
    return layer


def recognise_lif(layer: Layer) -> Layer:
    """Ties the kernels that already agree with a LIF layer, where a file does not say."""
    if layer._tau_mem() is None or type(layer.ahp) is not Reset:
        return layer
    wanted = followers(tie(layer, *followers(layer))._tied())
    agree = [x for x, y in followers(layer).items() if eqx.tree_equal(y._implied(), wanted[x])]
    return tie(layer, *agree) if "ahp" in agree else layer

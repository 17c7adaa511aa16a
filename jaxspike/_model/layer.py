"""A layer of spiking neurons: parameters only, as a pytree."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import parameter, require_broadcast
from .._common.times import time_parameter
from ..kernels import AdaptiveAHP, DoubleExponential, ExponentialAHP, MacGregor, Reset
from ..kernels._base import Kernel, require_kernel
from ..terms._base import Interaction
from .synapses import Sharing, Synapses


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
        bias: A constant current, given as the potential at which it would settle; a scalar, or
            `[post]`. Above the threshold, a neuron fires without input. In a LIF layer it begins
            at time zero. Other layers have no one membrane to charge, so it is always there.
        filtered_bias: Whether the bias enters through the synaptic current, and so rises with
            `tau_syn`, as in NIR and snnTorch. Otherwise it acts on the membrane at once.
        mask: Which connections exist; broadcastable to `[post, pre]`. The others have a weight
            of zero and no gradient.
        max_delay: In ms. Training makes no delay longer.
        share_delays: `"source"` for one delay an input, `"target"` for one a neuron, or `"all"`.
            `delays` is then a scalar or has that many values, and stays shared in training.
    """

    ahp: Kernel
    threshold: Array
    refractory: Array
    recurrent: Synapses | None
    terms: tuple[Interaction, ...]
    bias: Array | None
    filtered_bias: bool = eqx.field(static=True)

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
        bias: ArrayLike | None = None,
        filtered_bias: bool = False,
        mask: ArrayLike | None = None,
        max_delay: float | None = None,
        share_delays: Sharing | None = None,
    ):
        psp = MacGregor() if psp is None else psp
        super().__init__(
            weights, delays, psp, mask=mask, max_delay=max_delay, share_delays=share_delays
        )
        self.bias = None if bias is None else parameter(bias, "bias")
        self.filtered_bias = bool(filtered_bias)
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
        require_broadcast(self.bias, shape, "bias")
        if self.recurrent is not None:
            if type(self.recurrent) is not Synapses or self.recurrent.weights.shape != shape * 2:
                raise ValueError(f"recurrent must be Synapses with weights of shape {shape * 2}")
            try:
                self.recurrent._require_shapes()
            except ValueError as error:
                raise ValueError(f"recurrent.{error}") from None
        for index, term in enumerate(self.terms):
            if not isinstance(term, Interaction):
                raise ValueError(f"terms[{index}] must be a term from jaxspike.terms")
            needed = shape + self.weights.shape[1:] * max(term.weights.ndim - 1, 1)
            if term.weights.shape != needed:
                raise ValueError(f"terms[{index}].weights is {term.weights.shape}, not {needed}")
            constants = eqx.tree_at(lambda x: x.weights, term, None)
            require_broadcast(constants, (), f"terms[{index}]: a constant")
        if self.filtered_bias and not self._has_state_form:
            raise ValueError(
                "filtered_bias needs LIF kernels whose time constants are shared or one a neuron, "
                "and no terms: see Layer.lif"
            )

    @classmethod
    def lif(
        cls,
        weights: ArrayLike,
        tau_mem: ArrayLike = 10.0,
        tau_syn: ArrayLike = 5.0,
        *,
        threshold: ArrayLike = 1.0,
        refractory: ArrayLike = 0.0,
        adaptation: ExponentialAHP | Iterable[ExponentialAHP] | None = None,
        **options: Any,
    ) -> "Layer":
        """Current-based leaky integrate-and-fire neurons that rest at zero and reset to it.

        A weight is the jump of the current; see `kernels.DoubleExponential`. The time constants
        are scalars or `[post]`, in ms. `options` are further arguments of `Layer`, such as `bias`.

        `adaptation=kernels.ExponentialAHP(0.2, 200.0)` gives adaptive neurons: each spike raises
        the threshold by 0.2, in effect, and that decays in 200 ms. It may be a list of several.

        The layer stays LIF however it is trained or changed. Its reset follows `threshold` and
        `psp.tau_mem`, and recurrent synapses that were given no PSP follow `psp`. The arrays of
        those two kernels are only copies, which have no effect and no gradient. For a reset of
        its own, build a `Layer` with `ahp=kernels.Reset(...)`.
        """
        membrane, synapse = time_parameter(tau_mem, "tau_mem"), time_parameter(tau_syn, "tau_syn")
        psp = DoubleExponential(*(x[:, None] if x.ndim == 1 else x for x in (membrane, synapse)))
        reset = Reset(parameter(threshold, "threshold", "positive"), membrane)
        ahp = reset if adaptation is None else AdaptiveAHP(reset, adaptation)
        feedback: Any = options.get("recurrent")
        follows = isinstance(feedback, Synapses) and feedback.psp._is_implied
        if follows:
            options["recurrent"] = eqx.tree_at(
                lambda x: x.psp, feedback, jax.tree.map(jnp.copy, psp)
            )
        layer = cls(
            weights, psp=psp, ahp=ahp, threshold=threshold, refractory=refractory, **options
        )
        return tie(layer, "ahp", "recurrent.psp") if follows else tie(layer, "ahp")

    @property
    def size(self) -> int:
        """The number of neurons."""
        return self.weights.shape[-2]

    @property
    def _projections(self) -> tuple[Synapses | Interaction, ...]:
        """The parts that have weights."""
        return (*self._synapses, *self.terms)

    @property
    def _is_exponential(self) -> bool:
        """Whether every response is a sum of exponentials."""
        is_leaky = all(x.psp._time_constants() is not None for x in self._synapses)
        return is_leaky and bool(self.ahp._exponentials()) and not self.terms

    @property
    def _synapses(self) -> list[Synapses]:
        return [self] if self.recurrent is None else [self, self.recurrent]

    @property
    def _has_state_form(self) -> bool:
        """Whether the kernels are sums of exponentials, which a neuron's synapses share."""
        taus = (tau for x in self._synapses for tau in x.psp._time_constants() or ())
        return self._is_exponential and all(tau.shape[-1:] in ((), (1,)) for tau in taus)

    @property
    def _constant_bias(self) -> Array | None:
        """The bias, if it is simply a part of the potential at all times."""
        return None if self._has_state_form else self.bias

    @property
    def _reset(self) -> Kernel:
        """The AHP, without any adaptation."""
        return self.ahp.reset if isinstance(self.ahp, AdaptiveAHP) else self.ahp

    def _tau_mem(self) -> Array | None:
        """One value or one a neuron, if the PSP has such a time constant."""
        if not isinstance(self.psp, DoubleExponential):
            return None
        tau = self.psp.tau_mem
        if tau.ndim == self.weights.ndim - 2:  # any axes are those of a batch of networks
            return tau
        return tau[..., 0] if tau.shape[-1] == 1 else None

    def _tied(self) -> "Layer":
        """With masks, bounds and implied kernels applied. Whatever runs a layer starts here."""
        layer, tau_mem = self._constrained(), self._tau_mem()
        if self.recurrent is not None:
            layer = eqx.tree_at(lambda x: x.recurrent, layer, self.recurrent._constrained())
        if tau_mem is not None and self._reset._is_implied:
            reset = self.threshold, tau_mem
            layer = eqx.tree_at(lambda x: (x._reset.amplitude, x._reset.tau), layer, reset)
        feedback = followers(self).get("recurrent.psp")
        if tau_mem is not None and isinstance(feedback, DoubleExponential) and feedback._is_implied:
            layer = eqx.tree_at(lambda x: x.recurrent.psp, layer, self.psp._implied())
        return layer

    def _settled(self) -> "Layer":
        """The layer long after time zero, when its bias amounts to a lower threshold."""
        if self.bias is None:
            return self
        layer = self._tied()
        parts = layer.threshold - self.bias, layer.ahp._implied(False), None
        return eqx.tree_at(lambda x: (x.threshold, x.ahp, x.bias), layer, parts)


def followers(layer: Layer) -> dict[str, Kernel]:
    """The kernels that can follow a LIF layer's constants, by their paths."""
    feedback = {} if layer.recurrent is None else {"recurrent.psp": layer.recurrent.psp}
    return {"ahp": layer._reset} | feedback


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

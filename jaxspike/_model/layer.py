"""`Layer`: the parameters of a layer of spiking neurons, as a pytree. The engine runs it.

A LIF neuron is a spike-response neuron whose kernels share constants: its reset has the height of
the threshold, and decays with the PSP's `tau_mem`. A pytree cannot hold one array twice, so
`Layer.lif` stores copies in the kernels, and marks those kernels as *implied*. Such a *follower* is
*tied* to the layer: before every run, `Layer._tied` overwrites its copies with the layer's own
constants. So the layer stays LIF in training, and gradients reach the originals.
"""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import parameter, require_broadcast
from .._common.times import time_parameter
from ..kernels import AdaptiveAHP, DoubleExponential, ExponentialAHP, MacGregor, Reset
from ..kernels._base import Kernel, require_kernel
from ..terms._base import Interaction
from .synapses import Sharing, Synapses

PerNeuron = Float[Array, ""] | Float[Array, "#post"]  # one value for all neurons, or one for each


class Layer(Synapses):
    """Spike-response neurons that share their inputs.

    A neuron's potential is the weighted sum of its postsynaptic potentials (PSPs) plus its
    after-hyperpolarising potentials (AHPs). This is the paper's Eq 1, with times in place of ages:

        P(t) = Σᵢ wᵢ Σⱼ ξᵢ(t − tᵢⱼ − dᵢ) + Σₖ η(t − tₖ)

    Input i has the weight wᵢ, the delay dᵢ and the PSP ξᵢ, and its spikes are at the times tᵢⱼ.
    The neuron's own spikes are at the times tₖ, and η is its AHP. It fires at the first time
    outside its refractory period at which P is at or above its threshold.

    The defaults are the paper's neurons. For leaky integrate-and-fire neurons, see `Layer.lif`.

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

    Examples:
        One input spike makes a neuron fire, and a longer delay makes it fire that much later:

        >>> import jaxspike as js
        >>> layer = js.Layer([[9.0], [9.0]], delays=[[0.5], [3.5]])
        >>> layer.size
        2
        >>> run = js.simulate(js.Network([layer]), [[0.0]], 50.0)
        >>> [train.round(2).tolist() for train in run.output.to_trains()]
        [[1.98], [4.98]]
    """

    ahp: Kernel
    threshold: PerNeuron
    refractory: PerNeuron
    recurrent: Synapses | None
    terms: tuple[Interaction, ...]
    bias: PerNeuron | None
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
        self.recurrent = recurrent
        self.terms = tuple(terms)
        self._require_shapes()
        # A kernel that the user passes keeps its own constants, even if it is from a LIF layer.
        self.ahp = self.ahp._implied(is_implied=False)
        if recurrent is not None:
            parameter(recurrent.delays, "recurrent.delays", "positive")
            untied = recurrent.psp._implied(is_implied=False)
            self.recurrent = eqx.tree_at(lambda x: x.psp, recurrent, untied)

    def _require_shapes(self) -> None:
        super()._require_shapes()
        shape = (self.size,)
        require_kernel(self.ahp, shape, "ahp")
        require_broadcast(self.threshold, shape, "threshold")
        require_broadcast(self.refractory, shape, "refractory")
        require_broadcast(self.bias, shape, "bias")
        if self.recurrent is not None:
            self._require_recurrent(self.recurrent)
        for index, term in enumerate(self.terms):
            self._require_term(term, f"terms[{index}]")
        if self.filtered_bias and not self._has_state_form:
            raise ValueError(
                "filtered_bias needs LIF kernels whose time constants are shared or one a neuron, "
                "and no terms: see Layer.lif"
            )

    def _require_recurrent(self, recurrent: object) -> None:
        """Raises unless these are plain `Synapses` from each neuron of the layer to each."""
        square = (self.size, self.size)
        if type(recurrent) is not Synapses or recurrent.weights.shape != square:
            raise ValueError(f"recurrent must be Synapses with weights of shape {square}")
        try:
            recurrent._require_shapes()
        except ValueError as error:
            raise ValueError(f"recurrent.{error}") from None

    def _require_term(self, term: object, name: str) -> None:
        """Raises unless the term has weights `[post, pre, ..., pre]` and scalar constants."""
        if not isinstance(term, Interaction):
            raise ValueError(f"{name} must be a term from jaxspike.terms")
        post, pre = self.weights.shape
        needed = (post, *[pre] * max(term.weights.ndim - 1, 1))
        if term.weights.shape != needed:
            raise ValueError(f"{name}.weights is {term.weights.shape}, not {needed}")
        constants = eqx.tree_at(lambda x: x.weights, term, None)
        require_broadcast(constants, (), f"{name}: a constant")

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
        """Current-based leaky integrate-and-fire (LIF) neurons that rest at zero and reset to it.

        Between spikes, a neuron's current I, voltage v and adaptations aₖ follow:

            tau_syn · dI/dt = −I
            tau_mem · dv/dt = −v + I + bias
            tauₖ · daₖ/dt = −aₖ

        An input adds its weight to I. The neuron fires when v reaches threshold + Σₖ aₖ. Then v
        drops by the threshold, and each aₖ rises by its amplitude. This is Eq 1 for P = v − Σₖ aₖ,
        with `kernels.DoubleExponential` as the PSP and `kernels.Reset` as the AHP.

        The layer stays LIF however it is trained or changed. Its reset follows `threshold` and
        `psp.tau_mem`, and recurrent synapses that were given no PSP follow `psp`. The arrays of
        those two kernels, such as `ahp.amplitude` and `ahp.tau`, are only copies. They have no
        gradient, and **changing them with `eqx.tree_at` has no effect**. Change `threshold` or
        `psp.tau_mem` instead. For a reset of its own, replace the whole `ahp` with a new
        `kernels.Reset(...)`, or build a `Layer` with one.

        Args:
            weights: `[post, pre]`; the jump of the current at each input spike.
            tau_mem: The time constant of the membrane, in ms; a scalar, or `[post]`.
            tau_syn: The time constant of the current, in ms; a scalar, or `[post]`.
            threshold: A scalar, or `[post]`.
            refractory: In ms; a scalar, or `[post]`. The membrane goes on integrating during it.
            adaptation: One `kernels.ExponentialAHP(amplitude, tau)` for each aₖ, or a single one.
                With `ExponentialAHP(0.2, 200.0)`, each spike raises the threshold by 0.2, in
                effect, and that decays in 200 ms.
            **options: Further arguments of `Layer`, such as `delays`, `bias` or `recurrent`.

        Returns:
            A `Layer` with these kernels.

        Examples:
            A bias of twice the threshold makes a neuron fire every tau_mem · ln 2:

            >>> import jaxspike as js
            >>> layer = js.Layer.lif([[0.0]], tau_mem=10.0, bias=2.0)
            >>> (train,) = js.simulate(js.Network([layer]), [[]], 25.0).output.to_trains()
            >>> train.round(2).tolist()
            [6.93, 13.86, 20.79]
        """
        tau_mem, tau_syn = time_parameter(tau_mem, "tau_mem"), time_parameter(tau_syn, "tau_syn")
        psp = DoubleExponential(_as_column(tau_mem), _as_column(tau_syn))
        reset = Reset(parameter(threshold, "threshold", "positive"), tau_mem)
        ahp = reset if adaptation is None else AdaptiveAHP(reset, adaptation)
        tied_paths = ["ahp"]
        recurrent = options.get("recurrent")
        if isinstance(recurrent, Synapses) and recurrent.psp._is_implied:
            # JAX cannot donate the buffers of a network that holds one array twice.
            psp_copy = jax.tree.map(jnp.copy, psp)
            options["recurrent"] = eqx.tree_at(lambda x: x.psp, recurrent, psp_copy)
            tied_paths.append("recurrent.psp")
        layer = cls(
            weights, psp=psp, ahp=ahp, threshold=threshold, refractory=refractory, **options
        )
        return tie(layer, *tied_paths)

    @property
    def size(self) -> int:
        """The number of neurons."""
        return self.weights.shape[-2]

    @property
    def _synapses(self) -> list[Synapses]:
        """The matrices of connections: the layer's own, from its inputs, and any recurrent one."""
        return [self] if self.recurrent is None else [self, self.recurrent]

    @property
    def _projections(self) -> tuple[Synapses | Interaction, ...]:
        """All parts that have weights: the matrices of connections, and then the terms."""
        return (*self._synapses, *self.terms)

    @property
    def _is_exponential(self) -> bool:
        """Whether its kernels are those of a LIF neuron, so that traces can hold its past."""
        is_leaky = all(synapses.psp._time_constants() is not None for synapses in self._synapses)
        return is_leaky and bool(self.ahp._exponentials()) and not self.terms

    @property
    def _has_state_form(self) -> bool:
        """Whether it has LIF kernels, whose time constants all synapses of a neuron share."""
        taus = (tau for synapses in self._synapses for tau in synapses.psp._time_constants() or ())
        return self._is_exponential and all(tau.shape[-1:] in ((), (1,)) for tau in taus)

    @property
    def _constant_bias(self) -> PerNeuron | None:
        """The bias if it is a constant part of the potential, as in the window form.

        In the state form it is a current that charges the membrane from time zero, so this is None.
        """
        return None if self._has_state_form else self.bias

    @property
    def _reset(self) -> Kernel:
        """The AHP, without any adaptation."""
        return self.ahp.reset if isinstance(self.ahp, AdaptiveAHP) else self.ahp

    def _tau_mem(self) -> Float[Array, "..."] | None:
        """The PSP's `tau_mem`, as one value or one a neuron, after any axes of a batch of networks.

        It is None if the PSP has no such constant, or if it differs between a neuron's inputs.
        """
        if not isinstance(self.psp, DoubleExponential):
            return None
        tau = self.psp.tau_mem
        batch_axes = self.weights.ndim - 2
        if tau.ndim == batch_axes:
            return tau
        return tau[..., 0] if tau.shape[-1] == 1 else None

    def _tied(self) -> "Layer":
        """The layer as it acts: with masks and `max_delay` enforced, and its followers up to date.

        Whatever runs a layer starts here.
        """
        layer, tau_mem = self._constrained(), self._tau_mem()
        if self.recurrent is not None:
            layer = eqx.tree_at(lambda x: x.recurrent, layer, self.recurrent._constrained())
        if tau_mem is None:
            return layer
        if self._reset._is_implied:
            constants = self.threshold, tau_mem
            layer = eqx.tree_at(lambda x: (x._reset.amplitude, x._reset.tau), layer, constants)
        recurrent_psp = followers(self).get("recurrent.psp")
        if isinstance(recurrent_psp, DoubleExponential) and recurrent_psp._is_implied:
            layer = eqx.tree_at(lambda x: x.recurrent.psp, layer, self.psp._implied())
        return layer

    def _with_bias_as_threshold(self) -> "Layer":
        """The equivalent layer without a bias, long after time zero.

        By then the bias has charged the membrane fully, and so amounts to a lower threshold.
        """
        if self.bias is None:
            return self
        layer = self._tied()
        threshold = layer.threshold - self.bias
        ahp = layer.ahp._implied(is_implied=False)  # the reset must not follow the lower threshold
        return eqx.tree_at(lambda x: (x.threshold, x.ahp, x.bias), layer, (threshold, ahp, None))


def _as_column(constant: Float[Array, "..."]) -> Float[Array, "..."]:
    """Turns one value a neuron into `[post, 1]`, which broadcasts against the weights."""
    return constant[:, None] if constant.ndim == 1 else constant


def followers(layer: Layer) -> dict[str, Kernel]:
    """The kernels that can follow a LIF layer's constants, tied or not, by their paths in it."""
    kernels = {"ahp": layer._reset}
    if layer.recurrent is not None:
        kernels["recurrent.psp"] = layer.recurrent.psp
    return kernels


def tie(layer: Layer, *paths: str) -> Layer:
    """Marks the `followers` at these paths as implied, so that they follow the layer."""
    for path in paths:
        layer = eqx.tree_at(attrgetter(path), layer, replace_fn=lambda kernel: kernel._implied())
    return layer


def recognise_lif(layer: Layer) -> Layer:
    """Ties the `followers` whose constants already equal the layer's, if the reset is among them.

    This is for a layer from a file that does not say whether it was built by `Layer.lif`.
    """
    if layer._tau_mem() is None or type(layer.ahp) is not Reset:
        return layer
    kernels = followers(layer)
    if_tied = followers(tie(layer, *kernels)._tied())
    agreeing = [
        path for path, kernel in kernels.items() if eqx.tree_equal(kernel._implied(), if_tied[path])
    ]
    return tie(layer, *agreeing) if "ahp" in agreeing else layer

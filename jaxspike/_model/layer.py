"""`Layer`: a population of spiking neurons and the projections into it, as a pytree.

The projection from the layer before has its arrays on the layer itself, so that their paths are
short. `Layer._synapses` lists all projections alike, and that is what the engine reads.

A LIF neuron is a spike-response neuron whose kernels share constants: its reset has the height of
the threshold, and decays with the PSP's `tau_mem`. A pytree cannot hold one array twice, so such a
layer holds a `Derived` in place of that kernel, and `Layer._effective` builds it where it is used.
So the layer stays LIF in training, and every array has an effect.
"""

from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import is_traced, parameter, require_broadcast
from .._common.times import milliseconds, time_parameter
from ..kernels import AdaptiveAHP, Delta, DoubleExponential, ExponentialAHP, MacGregor, Reset
from ..kernels._base import Kernel, require_kernel
from ..kernels._derived import Derived
from ..terms._base import Interaction
from .connectivity import Connectivity, Weights
from .mask import Mask
from .synapses import DefaultPSP, Sharing, Synapses, as_projections, from_fields, replaced

PerNeuron = Float[Array, ""] | Float[Array, "#post"]  # one value for all neurons, or one for each

_Optional = TypeVar("_Optional", bound=Synapses | None)

_FEEDFORWARD = "weights", "delays", "psp", "mask", "max_delay", "share_delays"


class Layer(eqx.Module):
    """Spike-response neurons that share their inputs.

    A neuron's potential is the weighted sum of its postsynaptic potentials (PSPs) plus its
    after-hyperpolarising potentials (AHPs). This is the paper's Eq 1, with times in place of ages:

        P(t) = Σᵢ wᵢ Σⱼ ξᵢ(t − tᵢⱼ − dᵢ) + Σₖ η(t − tₖ)

    Input i has the weight wᵢ, the delay dᵢ and the PSP ξᵢ, and its spikes are at the times tᵢⱼ.
    The neuron's own spikes are at the times tₖ, and η is its AHP. It fires at the first time
    outside its refractory period at which P is at or above its threshold.

    The defaults are the paper's neurons. For leaky integrate-and-fire neurons, see `Layer.lif`.

    Args:
        weights: From the layer before: `[post, pre]`, negative for inhibition; or a `Conv`, a
            `Pool` or a `Sparse`.
        delays: In ms; one for all synapses, or broadcastable to the weights for one each.
        psp: The response to an input; `kernels.MacGregor()` by default.
        ahp: The response to the neuron's own spike; `kernels.ExponentialAHP()` by default.
        threshold: A scalar, or `[post]`.
        refractory: In ms; a scalar, or `[post]`.
        recurrent: `Synapses(weights, delays, psp)` among the layer's own neurons, `[post, post]`.
            Their delays must be positive.
        synapses: Further projections, each `Synapses(weights, source=...)`, from the network's
            input or from any layer.
        terms: Parts of the potential that depend on several inputs at once; see `terms`.
        bias: A constant current, given as the potential at which it would settle; a scalar, or
            `[post]`. Above the threshold, a neuron fires without input. With the kernels of a LIF
            neuron it begins at time zero. Others have no membrane to charge, so it is always there.
        filtered_bias: Whether the bias enters through the synaptic current, and so rises with
            `tau_syn`, as in NIR and snnTorch. Otherwise it acts on the membrane at once.
        reset: Only for LIF neurons, as are `hold` and `leak`; see `Layer.lif`.
        mask: Which connections exist; broadcastable to the weights. The others have a weight of
            zero and no gradient.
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

    weights: Weights
    delays: Float[Array, "..."]
    psp: Kernel
    mask: Mask | None
    max_delay: float | None = eqx.field(static=True)
    share_delays: Sharing | None = eqx.field(static=True)

    ahp: Kernel
    threshold: PerNeuron
    refractory: PerNeuron
    recurrent: Synapses | None
    terms: tuple[Interaction, ...]
    bias: PerNeuron | None
    filtered_bias: bool = eqx.field(static=True)
    synapses: tuple[Synapses, ...]
    reset: PerNeuron | None
    hold: bool = eqx.field(static=True)
    leak: bool = eqx.field(static=True)

    def __init__(
        self,
        weights: ArrayLike | Connectivity,
        delays: ArrayLike = 0.5,
        psp: Kernel | None = None,
        ahp: Kernel | None = None,
        threshold: ArrayLike = 1.0,
        refractory: ArrayLike = 1.0,
        *,
        recurrent: Synapses | None = None,
        synapses: Iterable[Synapses] = (),
        terms: Iterable[Interaction] = (),
        bias: ArrayLike | None = None,
        filtered_bias: bool = False,
        reset: ArrayLike | None = None,
        hold: bool = False,
        leak: bool = True,
        mask: ArrayLike | None = None,
        max_delay: float | None = None,
        share_delays: Sharing | None = None,
    ):
        psp = MacGregor() if psp is None else psp
        feedforward = Synapses(
            weights, delays, psp, mask=mask, max_delay=max_delay, share_delays=share_delays
        )
        for name in _FEEDFORWARD:
            setattr(self, name, getattr(feedforward, name))
        self.bias = None if bias is None else parameter(bias, "bias")
        self.filtered_bias = bool(filtered_bias)
        self.ahp = ExponentialAHP() if ahp is None else ahp
        self.threshold = parameter(threshold, "threshold", "positive")
        self.refractory = time_parameter(refractory, "refractory", "non-negative")
        self.recurrent = _with_default_psp(recurrent, MacGregor())
        self.synapses = tuple(_with_default_psp(x, MacGregor()) for x in as_projections(synapses))
        self.terms = tuple(terms)
        self.reset = None if reset is None else parameter(reset, "reset")
        self.hold, self.leak = _as_flag(hold, "hold"), _as_flag(leak, "leak")
        self._require_shapes()
        if recurrent is not None:
            parameter(recurrent.delays, "recurrent.delays", "positive")
        if reset is not None and not is_traced((reset, threshold)):
            parameter(np.subtract(threshold, reset), "threshold less reset", "positive")

    def _require_shapes(self) -> None:
        """Raises unless all arrays fit the weights. `checked_network` repeats this at every use."""
        self._feedforward._require_shapes()
        shape = (self.size,)
        require_kernel(self.ahp, shape, "ahp")
        for name in "threshold", "refractory", "bias", "reset":
            require_broadcast(getattr(self, name), shape, name)
        if self.recurrent is not None:
            self._require_recurrent(self.recurrent)
        for name, synapses in zip(self._names[1:], self._synapses[1:]):
            require_projection(synapses, self.size, name)
        for index, term in enumerate(self.terms):
            self._require_term(term, f"terms[{index}]")
        self._require_one_membrane()
        if self.filtered_bias and not self._has_state_form:
            raise ValueError(
                "filtered_bias needs LIF kernels whose time constants are shared or one a neuron, "
                "and no terms: see Layer.lif"
            )
        if self._options and not (self._has_derived_reset and self._has_state_form):
            raise ValueError(
                f"{self._options[0]} needs the kernels of Layer.lif, with time constants that are "
                "shared or one a neuron, and no terms"
            )

    def _require_one_membrane(self) -> None:
        """Raises unless the PSP has the time constants that a reset, bias or feedback needs."""
        taus = self.psp._time_constants()
        has_feedback = any(isinstance(x.psp, Derived) for x in self._synapses[1:])
        if taus is None and (self._has_derived_reset or has_feedback):
            raise ValueError(
                "psp must be DoubleExponential or Alpha, since the layer's reset or feedback "
                "follows it: replace ahp and recurrent.psp too, or build a Layer with this psp"
            )
        needed = {
            "tau_mem": self._has_derived_reset or has_feedback or self._charging_bias is not None,
            "tau_syn": has_feedback,
        }
        for (name, is_needed), tau in zip(needed.items(), taus or ()):
            is_checked = is_needed and _is_by_input(tau) and not is_traced(tau)
            if is_checked and np.ptp(np.asarray(tau), -1).any():
                raise ValueError(
                    f"psp has a {name} that differs by input, but the neuron's reset, bias or "
                    f"feedback needs one. For one a neuron, give it the shape {(self.size, 1)}"
                )

    def _require_recurrent(self, recurrent: object) -> None:
        """Raises unless these are `Synapses` from each neuron of the layer to each."""
        square = (self.size, self.size)
        if type(recurrent) is not Synapses or recurrent.weights.shape != square:
            raise ValueError(f"recurrent must be Synapses with weights of shape {square}")
        if recurrent.source is not None:
            raise ValueError("recurrent takes no source: list such Synapses in synapses=[...]")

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
        weights: ArrayLike | Connectivity,
        tau_mem: ArrayLike = 10.0,
        tau_syn: ArrayLike = 5.0,
        *,
        threshold: ArrayLike = 1.0,
        refractory: ArrayLike = 0.0,
        reset: ArrayLike | None = None,
        hold: bool = False,
        leak: bool = True,
        adaptation: ExponentialAHP | Iterable[ExponentialAHP] | None = None,
        **options: Any,
    ) -> "Layer":
        """Current-based leaky integrate-and-fire (LIF) neurons that rest at zero.

        Between spikes, a neuron's current I, voltage v and adaptations aₖ follow:

            tau_syn · dI/dt = −I
            tau_mem · dv/dt = −v + I + bias
            tauₖ · daₖ/dt = −aₖ

        An input adds its weight to I. The neuron fires when v reaches threshold + Σₖ aₖ. Then v
        drops by the threshold, and each aₖ rises by its amplitude. This is Eq 1 for P = v − Σₖ aₖ,
        with `kernels.DoubleExponential` as the PSP and `kernels.Reset` as the AHP.

        The layer stays LIF however it is trained or changed. Its reset follows `threshold` and
        `psp.tau_mem`, and further synapses that were given no PSP follow `psp`. Those
        kernels have no arrays of their own: change `threshold` or `psp` instead. For a drop of its
        own, replace the whole `ahp` with a `kernels.Reset(...)`, or build a `Layer` with one.

        Args:
            weights: The jump of the current at each input spike: `[post, pre]`, or a `Conv`, a
                `Pool` or a `Sparse`.
            tau_mem: The time constant of the membrane, in ms; a scalar, or `[post]`.
            tau_syn: The time constant of the current, in ms; a scalar, or `[post]`. With 0 there
                is no current: an input adds its weight to v, and the PSP is `kernels.Delta`.
            threshold: A scalar, or `[post]`.
            refractory: In ms; a scalar, or `[post]`.
            reset: The value that v takes at a spike, in place of its drop; a scalar, or `[post]`.
            hold: Whether v stays at its reset in the refractory period, while I goes on. Otherwise
                it goes on integrating.
            leak: If not, the membrane forgets nothing: tau_mem · dv/dt = I + bias.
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
        tau_mem, tau_current = _as_column(time_parameter(tau_mem, "tau_mem")), as_tau_syn(tau_syn)
        psp: Kernel = Delta(tau_mem)
        if tau_current is not None:
            psp = DoubleExponential(tau_mem, _as_column(tau_current))
        ahp = Derived() if adaptation is None else AdaptiveAHP(Derived(), adaptation)
        options["recurrent"] = _with_default_psp(options.get("recurrent"), Derived())
        further = as_projections(options.get("synapses", ()))
        options["synapses"] = [_with_default_psp(x, Derived()) for x in further]
        options |= {"reset": reset, "hold": hold, "leak": leak}
        return cls(weights, psp=psp, ahp=ahp, threshold=threshold, refractory=refractory, **options)

    @property
    def size(self) -> int:
        """The number of neurons."""
        return self.weights.shape[-2]

    @property
    def _feedforward(self) -> Synapses:
        """The projection from the layer before."""
        return from_fields(Synapses, source=None, **{x: getattr(self, x) for x in _FEEDFORWARD})

    @property
    def _synapses(self) -> list[Synapses]:
        """All projections: that from the layer before, any recurrent one, and the others."""
        recurrent = [] if self.recurrent is None else [self.recurrent]
        return [self._feedforward, *recurrent, *self.synapses]

    @property
    def _names(self) -> list[str]:
        """What a message calls each of `_synapses`."""
        recurrent = [] if self.recurrent is None else ["recurrent"]
        return ["", *recurrent, *(f"synapses[{index}]" for index in range(len(self.synapses)))]

    def _map_synapses(self, change: Callable[[Synapses], Synapses]) -> "Layer":
        """The layer with each of its projections changed, in the order of `_synapses`."""
        feedforward = change(self._feedforward)
        return replaced(
            self,
            **{name: getattr(feedforward, name) for name in _FEEDFORWARD},
            recurrent=self.recurrent and change(self.recurrent),
            synapses=tuple(map(change, self.synapses)),
        )

    @property
    def _projections(self) -> tuple[Synapses | Interaction, ...]:
        """All parts that have weights: the synapses, and then the terms."""
        return (*self._synapses, *self.terms)

    @property
    def _options(self) -> list[str]:
        """The arguments that make it no spike-response neuron, and so rule out the window form."""
        used = {"reset": self.reset is not None, "hold": self.hold, "leak=False": not self.leak}
        return [name for name, is_used in used.items() if is_used]

    @property
    def _extensions(self) -> list[str]:
        """What it has beyond the paper's neurons in a chain of matrices."""
        kinds = (type(x.weights) for x in self._synapses if isinstance(x.weights, Connectivity))
        return [*(x.__name__ for x in kinds), *["synapses"] * bool(self.synapses), *self._options]

    @property
    def _is_lif(self) -> bool:
        """Whether its PSP and AHP are those of a LIF neuron, whatever their shapes."""
        has_reset = self._has_derived_reset or bool(self.ahp._exponentials())
        return has_reset and self.psp._time_constants() is not None

    @property
    def _has_state_form(self) -> bool:
        """Whether all its kernels are a LIF neuron's, with time constants that its inputs share."""
        psps = [x.psp._time_constants() for x in self._synapses if not isinstance(x.psp, Derived)]
        are_shared = all(taus and not any(map(_is_by_input, taus)) for taus in psps)
        return self._is_lif and are_shared and not self.terms

    @property
    def _charging_bias(self) -> PerNeuron | None:
        """The bias if it is a current that charges the membrane from time zero."""
        return self.bias if self._is_lif else None

    @property
    def _constant_bias(self) -> PerNeuron | None:
        """The bias if it is a constant part of the potential."""
        return None if self._is_lif else self.bias

    @property
    def _reset_kernel(self) -> Kernel:
        """The AHP, without any adaptation."""
        return self.ahp.reset if isinstance(self.ahp, AdaptiveAHP) else self.ahp

    @property
    def _has_derived_reset(self) -> bool:
        return isinstance(self._reset_kernel, Derived)

    def _tau_mem(self) -> PerNeuron:
        """The time constant of a LIF neuron's membrane."""
        taus = self.psp._time_constants()
        assert taus is not None
        tau_mem = _shared_by_inputs(taus[0])
        return tau_mem[..., 0] if tau_mem.ndim else tau_mem

    def _constrained(self) -> "Layer":
        """This layer with its masks and bounds enforced, which a plain optimiser ignores."""
        return self._map_synapses(Synapses._constrained)

    def _effective(self) -> "Layer":
        """The layer as it acts: with masks and `max_delay` enforced, and its kernels derived.

        Whatever runs a layer starts here.
        """

        def acting(synapses: Synapses) -> Synapses:
            if isinstance(synapses.psp, Derived):
                synapses = replaced(synapses, psp=jax.tree.map(_shared_by_inputs, self.psp))
            return synapses._constrained()

        layer = self._map_synapses(acting)
        if not self._has_derived_reset:
            return layer
        drop = self.threshold if self.reset is None else self.threshold - self.reset
        return eqx.tree_at(lambda x: x._reset_kernel, layer, reset_of(drop, self._tau_mem()))

    def _with_bias_as_threshold(self) -> "Layer":
        """The equivalent layer without a bias, long after time zero.

        By then the bias has charged the membrane fully, and so amounts to a lower threshold.
        """
        if self.bias is None:
            return self
        layer = self._effective()  # so that the reset does not follow the lower threshold
        lowered = layer.threshold - self.bias, None
        return eqx.tree_at(lambda x: (x.threshold, x.bias), layer, lowered)


def require_projection(synapses: Synapses, targets: int, name: str) -> None:
    """Raises unless these synapses are sound, and reach that many neurons."""
    try:
        synapses._require_shapes()
    except ValueError as error:
        raise ValueError(f"{name}.{error}") from None
    if (rows := synapses.weights.shape[0]) != targets:
        raise ValueError(f"{name}.weights has {rows} rows, for {targets} neurons")


def as_tau_syn(tau_syn: ArrayLike | None) -> PerNeuron | None:
    """The checked argument, or None if it says that there is no synaptic current."""
    in_ms = milliseconds(0.0 if tau_syn is None else tau_syn, "tau_syn")
    if not is_traced(in_ms) and np.equal(in_ms, 0).any():
        if np.any(in_ms):
            raise ValueError("tau_syn must be zero for all neurons of a layer, or positive for all")
        return None
    return time_parameter(in_ms, "tau_syn")


def _as_flag(value: ArrayLike, name: str) -> bool:
    if np.ndim(value) or np.asarray(value).dtype != bool:
        raise ValueError(f"{name} must be True or False, but got {value!r}")
    return bool(value)


def _as_column(constant: Float[Array, "..."]) -> Float[Array, "..."]:
    """Turns one value a neuron into `[post, 1]`, which broadcasts against the weights."""
    return constant[:, None] if constant.ndim == 1 else constant


def _is_by_input(constant: Float[Array, "..."]) -> bool:
    """Whether a constant of a PSP has a value for each input."""
    return constant.shape[-1:] not in ((), (1,))


def _shared_by_inputs(constant: Float[Array, "..."]) -> Float[Array, "..."]:
    """The value that all inputs of a neuron have for a constant. It is NaN if they differ."""
    if not _is_by_input(constant):
        return constant
    first = constant[..., :1]
    shared = first + (constant - first).mean(-1, keepdims=True)  # all have a part in the gradient
    return jnp.where((constant == first).all(-1, keepdims=True), shared, jnp.nan)


def _with_default_psp(synapses: _Optional, psp: Kernel) -> _Optional:
    """The synapses with this PSP, unless they were given one."""
    if not isinstance(synapses, Synapses) or not isinstance(synapses.psp, DefaultPSP):
        return synapses
    return eqx.tree_at(lambda x: x.psp, synapses, psp)


def reset_of(threshold: PerNeuron, tau_mem: PerNeuron) -> Reset:
    """A `Reset` of these very arrays. Their values are checked when the network runs."""
    return eqx.tree_at(lambda x: (x.amplitude, x.tau), Reset(), (threshold, tau_mem))


def recognise_lif(layer: Layer, paths: Collection[str] | None = None) -> Layer:
    """Lets a layer from a file derive the kernels whose constants already equal its own.

    Args:
        layer: A layer with kernels of its own.
        paths: Which of "ahp" and "recurrent.psp" were derived, if the file says. Otherwise both
            count as such if they agree and the reset is among them.
    """
    psp = layer.psp
    if not isinstance(psp, DoubleExponential) or _is_by_input(psp.tau_mem):
        return layer
    is_lif = eqx.tree_equal(layer._reset_kernel, reset_of(layer.threshold, layer._tau_mem()))
    if paths is None:
        paths = ("ahp", "recurrent.psp") if is_lif and type(layer.ahp) is Reset else ()
    if is_lif and "ahp" in paths:
        layer = eqx.tree_at(lambda x: x._reset_kernel, layer, Derived())
    may_follow = "recurrent.psp" in paths and not _is_by_input(psp.tau_syn)
    if may_follow and layer.recurrent and eqx.tree_equal(layer.recurrent.psp, psp):
        layer = eqx.tree_at(lambda x: x.recurrent.psp, layer, Derived())
    return layer

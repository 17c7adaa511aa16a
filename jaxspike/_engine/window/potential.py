"""The membrane potential of one neuron (Eq 1, 2).

    P(t) = Σᵢ Σⱼ wᵢⱼ ξᵢ(t - tᵢⱼ - dᵢ) + Σₖ η(t - tₖ)

Here tᵢⱼ is the j-th spike on synapse i, which has the delay dᵢ and the PSP ξᵢ. The tₖ are the
neuron's own earlier spikes, and η is its AHP. Only spikes within the network's memory count.

Both sums have the form Σ weight · kernel(age), so the code treats them alike, and calls each a
*pathway*. Recurrent synapses are one more pathway. So is an n-ary term, whose summands belong to
tuples of n spikes.
"""

from functools import reduce
from typing import Literal, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from ..._common.types import Scalar, Time
from ...kernels import ExponentialAHP
from ...kernels._base import Kernel
from ...terms._base import Interaction

# One value for each summand, or a shape that broadcasts to that. An n-ary term has n axes.
BySummand = Float[Array, "..."]

# A scalar for one neuron. For several it has their axes, as all arrays of a `Neuron` then do.
OfNeurons = Float[Array, "*neurons"]


class Summands(NamedTuple):
    """Some summands of a pathway. `emitted` and `delays` have one entry, or n in an n-ary term."""

    emitted: tuple[BySummand, ...]  # when the spike left its source
    delays: tuple[BySummand, ...]
    weight: BySummand
    kernel: Kernel | Interaction
    landmarks: PyTree  # of the kernel

    def values(self, time: Time, memory: float) -> BySummand:
        """What each adds to the potential at `time`: wᵢⱼ ξᵢ(t - tᵢⱼ - dᵢ), or η(t - tₖ)."""
        response = self.weight * self.kernel(*self.ages(time))
        return jnp.where(time < self.expiry(memory), response, 0)

    def ages(self, time: Float[Array, "..."]) -> list[BySummand]:
        """The time since each spike arrived, which is negative before it does."""
        return [time - (emitted + delay) for emitted, delay in zip(self.emitted, self.delays)]

    def expiry(self, memory: float) -> BySummand:
        """When each summand is forgotten, which is when its earliest spike is."""
        return reduce(jnp.minimum, self.emitted) + memory


class Constants(NamedTuple):
    """The arrays that shape the summands of a pathway."""

    weights: PyTree
    delays: PyTree
    kernel: PyTree
    landmarks: PyTree


class Pathway(eqx.Module):
    """One of the sums in a neuron's potential.

    A delay or a constant of the kernel has one value for each source, or one for them all.
    """

    weights: Float[Array, "... sources"]  # `[*neurons, sources]`; an n-ary term has n of the latter
    delays: Float[Array, "*neurons #sources"]
    kernel: Kernel | Interaction
    landmarks: PyTree
    reach: OfNeurons  # how long after its emission a spike adds more than rounding error
    longest_delay: OfNeurons
    arity: int = eqx.field(static=True)
    kind: Literal["input", "recurrent", "ahp"] = eqx.field(static=True)

    @property
    def is_own(self) -> bool:
        """Whether its spikes come from the neuron's own group, and not from the layer before."""
        return self.kind != "input"

    @property
    def constants(self) -> Constants:
        return Constants(self.weights, self.delays, self.kernel, self.landmarks)


class Extra(Protocol):
    """A part of a neuron's potential that comes from no spike in its window.

    A LIF layer has one for its bias, and for what an earlier run left.
    """

    @property
    def latest(self) -> Time:
        """The neuron's last spike before time zero."""

    def potential(self, time: Time) -> Scalar: ...

    def next_jump(self, time: Time) -> Time:
        """The first time after this one at which it, or its slope, jumps."""

    def line(self, start: Time, end: Time) -> tuple[Scalar, Scalar]:
        """The value and the slope of a `bounds.Line`, for an interval without a jump."""


class Layout(NamedTuple):
    """How a device goes through a neuron's sums; see `windows`. It never affects the result."""

    chunks: tuple[int, ...]  # for each pathway, how many spikes are read at once
    in_lanes: bool  # whether a CPU runs many neurons side by side, under `fused_vmap`


class Neuron(eqx.Module):
    """All that a neuron's spikes depend on, apart from earlier spikes.

    The neurons of a layer are one `Neuron` whose arrays have leading axes.
    """

    synaptic: tuple[Pathway, ...]  # in the order of `Layer._projections`
    ahp: Pathway
    threshold: OfNeurons
    refractory: OfNeurons
    extra: Extra | None
    memory: float = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)

    @property
    def pathways(self) -> tuple[Pathway, ...]:
        return *self.synaptic, self.ahp

    def ahp_exponentials(self) -> tuple[ExponentialAHP, ...]:
        """The decaying exponentials of which the AHP is the sum; none if it has another shape."""
        assert isinstance(self.ahp.kernel, Kernel)
        return self.ahp.kernel._exponentials()

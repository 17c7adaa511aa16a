"""What `locate` needs from a delivery, which brings spikes to the neurons after their delays.

Time goes on in slabs: short intervals that all neurons cross in one step, unless they might fire.
A delivery chooses where each slab ends, and sums what its arrivals do to each neuron. An arrival
of weight w, at a time `age` before the slab's end, adds its exact *share* to the trace there:

    ΔI = w·exp(-b·age)
    ΔV = w·K(age)

So the order of arrivals matters only to a neuron that might fire. There are two deliveries:
`one_delay` is the faster, and `any_delay` serves every layer.
"""

from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp

from ..._common.types import Flag, Index, Time
from ..._xla.arrays import fast_max, fast_min
from ..._xla.lanes import skip_unless, vector_min
from ..queue import Queue
from .circuit import Circuit, Neurons, State
from .search import Arrivals, Cursor, safe_step
from .shapes import PerNeuron, Values

_USUAL_LENGTH = 0.5  # of a slab, as a share of the shortest time constant

Pending = TypeVar("Pending")


class Shares(NamedTuple):
    """What some arrivals add to each neuron in a slab."""

    state: State  # at the slab's end
    bulge: Values  # the most by which they lift the potential above its chord


class Boundary(NamedTuple):
    """The layer between two slabs."""

    time: Time
    state: State
    ready: PerNeuron  # the end of each neuron's refractory period


class Delivery(Protocol[Pending]):
    """A way to deliver spikes. It keeps track of those under way in a pytree, its `Pending`.

    The methods read `spikes`, which are the incoming queue and then, if it `needs_log`, the log of
    the layer's own spikes. In the two flags, None is a no that is already known while tracing,
    which keeps the code for that case out of the program.
    """

    @property
    def circuit(self) -> Circuit: ...

    @property
    def needs_log(self) -> Flag | None:
        """Whether it reads the layer's own spikes."""

    @property
    def lands_within_slab(self) -> Flag | None:
        """Whether a spike can come back to the layer within the slab in which it is fired."""

    def begin(self, incoming: Queue, log: Queue, start: Time) -> Pending:
        """What is pending at the start of a run."""

    def next_slab(
        self, pending: Pending, spikes: Queue, now: Boundary, until: Time
    ) -> tuple[Pending, Time]:
        """Opens the slab that starts `now`, and gives its end. At `until`, nothing changes."""

    def deliver(
        self, pending: Pending, spikes: Queue, start: Time, end: Time, is_new: Flag | bool
    ) -> tuple[Pending, Shares]:
        """Sums the shares of this slab's arrivals, without those that it has delivered before."""

    def head_start(self, pending: Pending, cursor: Cursor, due: PerNeuron, end: Time) -> Cursor:
        """May move all neurons' cursors on from the start of a new slab, though past no spike."""

    def arrivals(
        self, pending: Pending, spikes: Queue, end: Time, target: Index, cursor: Cursor
    ) -> Arrivals:
        """The next arrivals in this slab at one neuron, the `target`."""


def usual_length(circuit: Circuit) -> Time:
    """A length of slab over which the ceilings stay tight. It affects only the cost of a run."""
    leaks = (circuit.neurons.leaks[trace] for trace in circuit.fed_traces)
    rates = [jnp.maximum(leak.membrane, leak.synapse).max() for leak in leaks]
    return _USUAL_LENGTH / jnp.stack(rates).max()


def extend_if_quiet(neurons: Neurons, now: Boundary, end: Time, next_arrival: Time) -> Time:
    """Moves the `end` of a slab on, for as long as nothing arrives and no neuron can fire."""

    def extended(end: Time) -> Time:
        first_possible = vector_min(fast_max(now.ready, now.time + safe_step(neurons, now.state)))
        return fast_max(end, fast_min(first_possible, next_arrival))

    return skip_unless(next_arrival > end, extended, end)

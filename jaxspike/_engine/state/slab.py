"""A short interval of time that all neurons cross in one step, unless they might fire in it."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ..._xla.arrays import larger, smaller
from ..._xla.lanes import if_needed, least
from ..queue import Queue
from .circuit import Circuit, Neurons, State
from .search import Arrivals, Cursor, safe_step

_LENGTH = 0.5  # of the shortest time constant


class Shares(NamedTuple):
    """What some arrivals add to each neuron in a slab."""

    state: State  # at the slab's end
    bulge: Array  # the most by which they lift the potential above its chord


class Moment(NamedTuple):
    """The layer between two slabs."""

    time: Array
    state: State
    ready: Array  # the end of each neuron's refractory period


class Post(Protocol):
    """Brings spikes to the neurons after their delays. What is under way is in `pending`."""

    @property
    def circuit(self) -> Circuit: ...

    @property
    def needs_log(self) -> Array | None:
        """Whether it reads the layer's own spikes. None is a no that is known while tracing."""

    @property
    def lands_within_slab(self) -> Array | None:
        """Whether a spike can come back in its own slab; likewise."""

    def begin(self, incoming: Queue, log: Queue, start: Array) -> Any:
        """What is pending at the start. From then on `spikes` are these two queues, joined."""

    def next_slab(
        self, pending: Any, spikes: Queue, now: Moment, until: Array
    ) -> tuple[Any, Array]:
        """Gives the end of the slab that starts `now`. At `until`, nothing changes."""

    def deliver(
        self, pending: Any, spikes: Queue, start: Array, end: Array, is_new: Array | bool
    ) -> tuple[Any, Shares]:
        """Takes the arrivals of this slab that have not been taken yet."""

    def head_start(self, pending: Any, at: Cursor, due: Array, end: Array) -> Cursor:
        """May move all cursors on from the start of a new slab, though past no spike."""

    def arrivals(
        self, pending: Any, spikes: Queue, end: Array, index: Array, at: Cursor
    ) -> Arrivals:
        """The next arrivals at one neuron in this slab."""


def usual_length(circuit: Circuit) -> Array:
    """Of a slab. It affects the cost, and not the result."""
    leaks = (circuit.neurons.leaks[x] for x in circuit.traces)
    return _LENGTH / jnp.stack([jnp.maximum(x.membrane, x.synapse).max() for x in leaks]).max()


def across_lull(neurons: Neurons, now: Moment, end: Array, next_arrival: Array) -> Array:
    """A later end for a slab in which nothing arrives, if no neuron can fire before it."""

    def extended(end: Array) -> Array:
        calm = least(larger(now.ready, now.time + safe_step(neurons, now.state)))
        return larger(end, smaller(calm, next_arrival))

    return if_needed(next_arrival > end, extended, end)

"""Splits a network into groups of layers that feed back on each other, and so must run together.

To the engine a group is like one layer. Its neurons are numbered through its layers. Its *sources*
are numbered through its *channels*, which are all that feeds it from outside, and then its neurons.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._model.connectivity import Connectivity
from .._model.current import Currents
from .._model.events import Events
from .._model.layer import Layer
from .._model.network import INPUT, Network
from .._model.spikes import Spikes, as_events
from .._model.synapses import Synapses, replaced
from .queue import Queue


class Links(NamedTuple):
    """Where a group stands in its network."""

    indices: range  # of its layers
    feeders: tuple[int, ...]  # the layers outside it that it reads, or `INPUT`
    channels: int
    firsts: tuple[tuple[int, ...], ...]  # the first source of each projection of each layer

    def read(self, spikes: Sequence[Spikes | Events]) -> tuple[Spikes | Events, ...]:
        """The spikes of its feeders, given the network's inputs and then those of each layer."""
        return tuple(spikes[index - INPUT] for index in self.feeders)


class Group(eqx.Module):
    layers: tuple[Layer, ...]
    links: Links = eqx.field(static=True)

    @classmethod
    def alone(cls, layer: Layer) -> "Group":
        """A layer whose projections all read the same channels, but for any recurrent one."""
        channels = layer.weights.shape[1]
        firsts = tuple(channels * (x is layer.recurrent) for x in layer._synapses)
        return cls((layer,), Links(range(1), (INPUT,), channels, (firsts,)))

    @property
    def size(self) -> int:
        return sum(layer.size for layer in self.layers)

    @property
    def neurons(self) -> list[range]:
        """Those of each layer."""
        edges = accumulate((layer.size for layer in self.layers), initial=0)
        return [range(*pair) for pair in pairwise(edges)]

    @property
    def is_recurrent(self) -> bool:
        return max(map(max, self.links.firsts)) >= self.links.channels

    @property
    def has_state_form(self) -> bool:
        return all(layer._has_state_form for layer in self.layers)

    @property
    def has_releases(self) -> bool:
        """Whether some neuron's voltage is set at its spikes or held; see `past.Releases`."""
        return any(layer.hold or layer.reset is not None for layer in self.layers)

    def stacked(self, trains: Sequence[Spikes]) -> Float[Array, "neurons capacity"]:
        """The spikes of its layers as one array."""
        width = max(x.times.shape[1] for x in trains)
        padding = ([(0, 0), (0, width - x.times.shape[1])] for x in trains)
        return jnp.concatenate(
            [jnp.pad(x.times, pad, constant_values=jnp.inf) for x, pad in zip(trains, padding)]
        )

    def for_window_form(self, currents: Currents = ()) -> Layer:
        """The same neurons as a layer that is `alone`, and whose weights are whole matrices."""
        for feature in self._beyond_window_form(currents):
            raise ValueError(
                f"the window form cannot run {feature}. That form is needed for kernels other than "
                "those of Layer.lif, a finite memory, forward mode, second derivatives, "
                "jax.export, and devices other than a CPU or an NVIDIA GPU"
            )
        (layer,), firsts = self.layers, iter(self.links.firsts[0])

        def widened(synapses: Synapses) -> Synapses:
            before = next(firsts)
            after = self.links.channels - before - synapses.weights.shape[1]
            is_whole = before >= self.links.channels or not (before or after)
            if is_whole and not isinstance(synapses.weights, Connectivity):
                return synapses
            synapses = synapses._as_matrices("the window form")
            if is_whole:
                return synapses

            def padded(x: Array, mode: str = "edge") -> Array:
                return jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(before, after)], mode)

            psp = jax.tree.map(
                lambda x: x if x.shape[-1:] in ((), (1,)) else padded(x), synapses.psp
            )
            weights, delays = padded(synapses.weights, "constant"), padded(synapses.delays)
            return replaced(synapses, weights=weights, delays=delays, psp=psp)

        return layer._map_synapses(widened)

    def _beyond_window_form(self, currents: Currents) -> Iterator[str]:
        layer, name = self.layers[0], f"layers[{self.links.indices[0]}]"
        if len(self.layers) > 1:
            yield f"feedback from a later layer into {name}"
        if len([x for x in self.links.firsts[0] if x >= self.links.channels]) > bool(
            layer.recurrent
        ):
            yield f"synapses from {name} to itself, unless they are its `recurrent`"
        if layer.terms and layer.synapses:
            yield f"both terms and further synapses in {name}"
        if any(currents):
            yield f"a Current into {name}"
        yield from (f"{option} in {name}" for option in layer._options)


def groups_of(network: Network) -> list[Group]:
    """The groups in the order in which they run. Each is consecutive layers."""
    spans: list[range] = []
    for index in range(len(network.layers)):
        first = spans.pop().start if spans and index in spans[-1] else index
        needed = max(index, *(max(network._sources(x)) for x in range(first, index + 1)))
        spans.append(range(first, needed + 1))
    return [Group(network.layers[x.start : x.stop], links_of(network, x)) for x in spans]


def links_of(network: Network, indices: range | None = None) -> Links:
    """Those of some layers, or by default those of the readout."""
    indices = indices or range(len(network.layers), len(network.layers) + 1)
    sources = [network._sources(index) for index in indices]
    feeders = tuple(dict.fromkeys(x for of_layer in sources for x in of_layer if x not in indices))
    numbered = [x for x in (*feeders, *indices) if x < len(network.layers)]
    first_of = dict(zip(numbered, accumulate(map(network._size_of, numbered), initial=0)))
    firsts = tuple(tuple(first_of[x] for x in of_layer) for of_layer in sources)
    return Links(indices, feeders, sum(map(network._size_of, feeders)), firsts)


def joined(feeders: Sequence[Spikes | Events]) -> Spikes | Events:
    """The spikes of a group's feeders, by its channels and in no order."""
    if len(feeders) == 1:
        return feeders[0]
    parts = list(map(as_events, feeders))
    *firsts, channels = accumulate((x.channels for x in parts), initial=0)
    sources = [jnp.where(x._is_channel(), x.sources + first, -1) for x, first in zip(parts, firsts)]
    return Events(jnp.concatenate([x.times for x in parts]), jnp.concatenate(sources), channels)


def as_queue(feeders: Sequence[Spikes | Events]) -> Queue:
    events = as_events(joined(feeders))
    return Queue(events.times, events.sources)

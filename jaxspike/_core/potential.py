"""The membrane potential (Eq 1, 2) of a layer's neurons, from the spikes that they remember."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._network import Layer, Synapses
from ..kernels._base import Kernel, Landmarks
from .events import Events


class Drive(NamedTuple):
    """Spikes that act through one kind of kernel. Arrays broadcast to `[neurons, spikes]`."""

    emitted: Array
    arrival: Array
    weight: Array
    kernel: Kernel
    landmarks: Landmarks | None  # only the search needs them

    def responses(self, time: Array, memory: float) -> Array:
        """Each spike's share of the potential at `time`, `[neurons, 1]`."""
        remembered = time < self.emitted + memory
        return jnp.where(remembered, self.weight * self.kernel(time - self.arrival), 0)

    def nudge(self, time: Array, weight: Array | float) -> "Drive":
        return self._replace(
            emitted=self.emitted + time, arrival=self.arrival + time, weight=self.weight + weight
        )


class Neurons(eqx.Module):
    """All that the potential of a layer depends on, for as long as no spike is added."""

    synaptic: tuple[Drive, ...]
    own: Drive
    threshold: Array
    refractory: Array
    memory: float = eqx.field(static=True)

    @property
    def drives(self) -> tuple[Drive, ...]:
        return (*self.synaptic, self.own)

    def potential(self, time: Array) -> Array:
        """The potential of each neuron at its own time, `[neurons]`."""
        shares = (total(drive.responses(time[:, None], self.memory)) for drive in self.drives)
        return sum(shares, jnp.zeros_like(time))

    def potential_and_slope(self, time: Array) -> tuple[Array, Array]:
        return jax.jvp(self.potential, (time,), (jnp.ones_like(time),))


class LayerLandmarks(NamedTuple):
    synaptic: tuple[Landmarks | None, ...]
    own: Landmarks | None


def find_landmarks(layer: Layer) -> LayerLandmarks:
    return LayerLandmarks((layer.psp._landmarks(),), layer.ahp._landmarks())


def total(shares: Array) -> Array:
    """Sums over spikes."""
    return shares.sum(-1)


def per_spike(constant: Array, sources: Array) -> Array:
    """A constant of the synapses, picked for each spike. Shared constants stay small."""
    constant = jnp.atleast_2d(constant)
    if constant.shape[1] == 1:
        return constant
    if sources.ndim == 1:
        return constant.at[:, sources].get(mode="promise_in_bounds")
    return jnp.take_along_axis(constant, sources, axis=1, mode="promise_in_bounds")


def assemble(
    layer: Layer,
    incoming: Events,
    recent: Array,
    memory: float,
    landmarks: LayerLandmarks | None = None,
) -> Neurons:
    """A layer's neurons, given their inputs and their own `recent` spikes, oldest first.

    `incoming` is one window for all neurons, or one row a neuron.
    """
    landmarks = landmarks or LayerLandmarks((None,), None)
    synaptic = (_synaptic_drive(layer, incoming, landmarks.synaptic[0]),)
    ahp = jax.tree.map(lambda constant: constant.reshape(-1, 1), (layer.ahp, landmarks.own))
    own = Drive(recent, recent, jnp.ones((), recent.dtype), *ahp)
    return Neurons(synaptic, own, layer.threshold, layer.refractory, memory)


def _synaptic_drive(synapses: Synapses, spikes: Events, landmarks: Landmarks | None) -> Drive:
    def pick(constants: Any) -> Any:
        return jax.tree.map(lambda constant: per_spike(constant, spikes.sources), constants)

    emitted = jnp.atleast_2d(spikes.times)
    arrival = emitted + pick(synapses.delays)
    return Drive(emitted, arrival, pick(synapses.weights), pick(synapses.psp), pick(landmarks))

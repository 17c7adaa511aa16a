"""What a learning layer records: the weights stamped on its inputs, and how its spikes move.

A spike's sensitivities are computed once, when it fires (Eq 12, 13). An update then needs only
sums over them (Eq 14 to 16), and no kernel.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.events import Events, push
from .._core.implicit import displacement
from .._core.potential import Neurons, per_spike


class Ledger(NamedTuple):
    """The record of one projection onto a layer.

    The spikes of its source are one axis for the network's inputs, and two for a layer:
    `[source neurons, max_recent]`. Every axis of spikes has the oldest first.
    """

    stamps: Array  # [neurons, *source spikes]
    by_weight: Array  # [neurons, max_recent, synapses]
    by_time: Array | None  # [neurons, max_recent, *source spikes]; input times are given

    @classmethod
    def empty(cls, weights: Array, max_recent: int, max_inputs: int | None) -> "Ledger":
        """`max_inputs` is None if the source is a layer."""
        neurons, synapses = weights.shape
        source = (synapses, max_recent) if max_inputs is None else (max_inputs,)
        by_time = jnp.zeros((neurons, max_recent, *source), weights.dtype)
        return cls(
            jnp.zeros((neurons, *source), weights.dtype),
            jnp.zeros((neurons, max_recent, synapses), weights.dtype),
            by_time if max_inputs is None else None,
        )

    def slide(self, places: Array) -> "Ledger":
        """Follows the window of inputs."""
        size = self.stamps.shape[1]
        padded = jnp.pad(self.stamps, ((0, 0), (0, size)))
        return self._replace(stamps=lax.dynamic_slice_in_dim(padded, places, size, axis=1))

    def follow(self, fired: Array, weights: Array) -> "Ledger":
        """Makes room for the new spikes of the source layer."""
        assert self.by_time is not None
        stamps = push(self.stamps, weights[:, :, None], fired[:, None])
        by_time = push(self.by_time, jnp.zeros((), weights.dtype), fired[:, None])
        return self._replace(stamps=stamps, by_time=by_time)


Ledgers = tuple[Ledger, ...]


def stamp(neurons: Neurons, ledgers: Ledgers, last_update: Array) -> tuple[Neurons, Ledgers]:
    """Spikes that arrived before the last update keep the weight that they arrived with."""
    stamps = [
        jnp.where(drive.arrival < last_update, _flat(ledger.stamps), drive.weight)
        for drive, ledger in zip(neurons.synaptic, ledgers)
    ]
    return (
        eqx.tree_at(lambda n: [drive.weight for drive in n.synaptic], neurons, stamps),
        tuple(x._replace(stamps=new.reshape(x.stamps.shape)) for x, new in zip(ledgers, stamps)),
    )


def record(
    neurons: Neurons, windows: tuple[Events, ...], ledgers: Ledgers, time: Array, fired: Array
) -> Ledgers:
    """Adds the sensitivities of the spikes that `fired` at `time`."""
    moved = displacement(neurons, time)

    def nudged(weights: list[Array], times: list[Array], own_times: Array) -> Array:
        synaptic = [
            drive.nudge(dt, per_spike(dw, window.sources))
            for drive, window, dw, dt in zip(neurons.synaptic, windows, weights, times)
        ]
        drives = (tuple(synaptic), neurons.own.nudge(own_times, 0))
        return moved(eqx.tree_at(lambda n: (n.synaptic, n.own), neurons, drives)).sum()

    by_weights, by_times, by_own = jax.grad(nudged, (0, 1, 2))(
        [jnp.zeros_like(ledger.by_weight[:, 0]) for ledger in ledgers],
        [jnp.zeros_like(_flat(ledger.stamps)) for ledger in ledgers],
        jnp.zeros_like(neurons.own.emitted),
    )

    def add(rows: Array, direct: Array) -> Array:
        flat = rows.reshape(*rows.shape[:2], -1)
        row = direct + (by_own[:, :, None] * flat).sum(1)
        return push(flat, row[:, None], fired[:, None, None], axis=1).reshape(rows.shape)

    return tuple(
        Ledger(x.stamps, add(x.by_weight, dw), None if x.by_time is None else add(x.by_time, dt))
        for x, dw, dt in zip(ledgers, by_weights, by_times)
    )


def chain(by_spikes: Array, rows: Array) -> Array:
    """The chain rule over each neuron's recent spikes."""
    return jnp.einsum("nk,nk...->n...", by_spikes, rows, precision="highest")


def _flat(stamps: Array) -> Array:
    return stamps.reshape(len(stamps), -1)

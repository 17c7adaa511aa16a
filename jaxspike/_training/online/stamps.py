"""An update changes later spikes only.

A spike keeps the delay with which it was sent, and the weight and the PSP with which it arrived.
These are its *stamps*. Spikes are stamped ahead of the search, and again after each update.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine.queue import Queue, has_come
from ..._engine.window.potential import Constants, Pathway, by_spike
from ..._xla.arrays import cut, get
from ..._xla.cpu import on_cpu
from ..._xla.lanes import width

_AT_ONCE = 64  # spikes that an accelerator stamps in one turn


def blank(pathway: Pathway, names: tuple[str, ...], places: int) -> Constants:
    """Stamps for the constants with these `names`. It reads only the pathway's shapes."""

    def zeros(constant: Any) -> Array:
        return jnp.zeros((constant.shape[0], places, *constant.shape[2:]), constant.dtype)

    return only(jax.tree.map(zeros, pathway.constants), names)


def only(stamps: Constants, names: tuple[str, ...]) -> Constants:
    return Constants(*(getattr(stamps, x) if x in names else None for x in Constants._fields))


def for_queue(pathway: Pathway, events: Queue, kept: Constants, last_update: Array) -> Constants:
    """Stamps for all of a queue: those `kept` for its earlier spikes, or the present constants."""
    was_sent = (events.times > -jnp.inf) & (events.times < last_update)

    def fresh(constant: Array) -> Array | None:
        return by_spike(constant, events.sources)

    def mixed(constant: Array, kept: Array) -> Array:
        more = [(0, len(events.times) - kept.shape[1])] + [(0, 0)] * (kept.ndim - 2)
        new = _columns(constant, events.sources)
        return _choose(was_sent[None], jnp.pad(kept, [(0, 0), *more]), new)

    return Constants(
        *(
            jax.tree.map(fresh, constants) if old is None else jax.tree.map(mixed, constants, old)
            for constants, old in zip(pathway.constants, kept)
        )
    )


def first_under_way(pathway: Pathway, events: Queue, update: Array, clock: Array) -> Array:
    """The first place whose spike may arrive after an `update`, and still acts at `clock`."""
    return events.count_before(jnp.maximum(update - pathway.latency[0], clock - pathway.reach[0]))


def stamp(
    pathway: Pathway, events: Queue, place: Array, until: Array, last_update: Array
) -> tuple[Pathway, Array]:
    """Stamps spikes from `place` on, toward time `until`. Also returns where it stopped."""
    size = width(_AT_ONCE)

    def stamp_next(carry: tuple[Constants, Array]) -> tuple[Constants, Array]:
        stamps, place = carry
        emitted, sources = (cut(x, place, size) for x in events)

        def old(stamps: Array) -> Array:
            return lax.dynamic_slice_in_dim(stamps, place, size, 1, allow_negative_indices=False)

        def write(constants: Any, stamps: Any, is_kept: Array) -> Any:
            def of_leaf(constant: Array, stamps: Array | None) -> Array | None:
                if stamps is None:
                    return None
                new = _choose(is_kept, old(stamps), _columns(constant, sources))
                return lax.dynamic_update_slice_in_dim(
                    stamps, new, place, 1, allow_negative_indices=False
                )

            return jax.tree.map(of_leaf, constants, stamps)

        delays = write(pathway.delays, stamps.delays, emitted[None] < last_update)
        has_arrived = emitted + (pathway.delays if delays is None else old(delays)) < last_update
        others = write(
            pathway.constants._replace(delays=None), stamps._replace(delays=None), has_arrived
        )
        return others._replace(delays=delays), place + (emitted < jnp.inf).sum(dtype=jnp.int32)

    def is_due(carry: tuple[Constants, Array]) -> Array:
        return has_come(get(events.times, carry[1]), until)

    assert pathway.stamps is not None
    carry = pathway.stamps, place
    stamps, place = lax.while_loop(is_due, stamp_next, carry) if on_cpu() else stamp_next(carry)
    return replace(pathway, stamps=stamps), place


def _columns(constant: Array, sources: Array) -> Array:
    """`by_spike`, even for a constant that all sources share."""
    if (columns := by_spike(constant, sources)) is not None:
        return columns
    return jnp.broadcast_to(constant, (len(constant), len(sources), *constant.shape[2:]))


def _choose(is_kept: Array, old: Array, new: Array) -> Array:
    return jnp.where(is_kept.reshape(*is_kept.shape, *[1] * (old.ndim - 2)), old, new)

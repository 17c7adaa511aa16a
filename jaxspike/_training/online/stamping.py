"""Makes an update change later spikes only, as Eq 2 and 14 require.

A spike keeps the delay with which it was sent, and the weight and the PSP with which it arrived.
These are its *stamps*; see `_engine/window/stamps.py`. Spikes are stamped ahead of the search, and
those that are still under way are stamped again after each update.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from ..._common.types import Flag, Index, Time
from ..._engine.queue import Queue, has_come
from ..._engine.window.potential import Constants, Pathway
from ..._engine.window.stamps import by_spike
from ..._xla.arrays import get, read_slice
from ..._xla.lanes import lane_count
from ..._xla.platforms import on_cpu

_AT_ONCE = 64  # spikes that an accelerator stamps in one turn

Stamps = Float[Array, "neurons slots *others"]


class Stamped(NamedTuple):
    stamps: Constants
    next_slot: Index  # the first whose stamps may be out of date


def blank(pathway: Pathway, names: tuple[str, ...], slots: int) -> Constants:
    """Zeros as stamps for the constants with these `names`. It reads only the pathway's shapes."""

    def zeros(constant: jax.ShapeDtypeStruct) -> Array:
        neurons, _, *others = constant.shape
        return jnp.zeros((neurons, slots, *others), constant.dtype)

    return only(jax.tree.map(zeros, pathway.constants), names)


def only(stamps: Constants, names: tuple[str, ...]) -> Constants:
    """The stamps with these `names`, and None for the others."""
    return Constants(*(getattr(stamps, x) if x in names else None for x in Constants._fields))


def for_queue(pathway: Pathway, spikes: Queue, kept: Constants, last_update: Time) -> Constants:
    """Stamps for all of a queue: those `kept` for its earlier spikes, or the present constants."""
    was_sent = (spikes.times > -jnp.inf) & (spikes.times < last_update)

    def fresh(constant: Array) -> Array | None:
        return by_spike(constant, spikes.sources)

    def mixed(constant: Array, kept: Array) -> Array:
        more_slots = [(0, 0), (0, len(spikes.times) - kept.shape[1])] + [(0, 0)] * (kept.ndim - 2)
        new = _present(constant, spikes.sources)
        return _keep_where(was_sent[None], jnp.pad(kept, more_slots), new)

    return Constants(
        *(
            jax.tree.map(fresh, constants) if old is None else jax.tree.map(mixed, constants, old)
            for constants, old in zip(pathway.constants, kept)
        )
    )


def first_under_way(pathway: Pathway, spikes: Queue, update: Time, clock: Time) -> Index:
    """The first slot whose spike may arrive after an `update`, and still acts at `clock`."""
    longest_delay, reach = pathway.longest_delay[0], pathway.reach[0]  # the same for all neurons
    return spikes.count_before(jnp.maximum(update - longest_delay, clock - reach))


def stamp(
    pathway: Pathway, spikes: Queue, so_far: Stamped, until: Time, last_update: Time
) -> Stamped:
    """Stamps further spikes: on a CPU all up to time `until`, and on an accelerator some."""

    def is_due(so_far: Stamped) -> Flag:
        return has_come(get(spikes.times, so_far.next_slot), until)

    def stamp_next(so_far: Stamped) -> Stamped:
        return _stamp_lanes(pathway, spikes, so_far, last_update)

    return lax.while_loop(is_due, stamp_next, so_far) if on_cpu() else stamp_next(so_far)


def _stamp_lanes(pathway: Pathway, spikes: Queue, so_far: Stamped, last_update: Time) -> Stamped:
    (stamps, slot), lanes = so_far, lane_count(_AT_ONCE)
    emitted, sources = (read_slice(x, slot, lanes) for x in spikes)

    def read(stamps: Array) -> Array:
        return lax.dynamic_slice_in_dim(stamps, slot, lanes, axis=1, allow_negative_indices=False)

    def restamp(constants: PyTree, stamps: PyTree, is_final: Array) -> PyTree:
        def of_leaf(constant: Array, stamps: Array | None) -> Array | None:
            if stamps is None:
                return None
            new = _keep_where(is_final, read(stamps), _present(constant, sources))
            return lax.dynamic_update_slice_in_dim(
                stamps, new, slot, axis=1, allow_negative_indices=False
            )

        return jax.tree.map(of_leaf, constants, stamps)

    # The delay is final once the spike is sent, and the rest once it has arrived.
    delays = restamp(pathway.delays, stamps.delays, emitted[None] < last_update)
    has_arrived = emitted + (pathway.delays if delays is None else read(delays)) < last_update
    others = restamp(
        pathway.constants._replace(delays=None), stamps._replace(delays=None), has_arrived
    )
    return Stamped(others._replace(delays=delays), slot + (emitted < jnp.inf).sum(dtype=jnp.int32))


def _present(
    constant: Float[Array, "neurons sources *others"], sources: Int[Array, " slots"]
) -> Stamps:
    """`by_spike`, even for a constant that all sources share."""
    if (stamps := by_spike(constant, sources)) is not None:
        return stamps
    return jnp.broadcast_to(constant, (len(constant), len(sources), *constant.shape[2:]))


def _keep_where(is_kept: Bool[Array, "#neurons slots"], old: Stamps, new: Stamps) -> Stamps:
    return jnp.where(is_kept.reshape(*is_kept.shape, *[1] * (old.ndim - 2)), old, new)

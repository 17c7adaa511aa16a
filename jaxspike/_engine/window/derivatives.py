"""Chains the derivatives of single spikes through a group's log: the sums over k in Eq 12 and 13.

A spike depends on the earlier spikes of its group. Forward mode goes through the log from first to
last, as the paper does, so that each ∂tₖ is known when a later spike needs it. Reverse mode is the
transpose: it goes from last to first, and hands each spike's gradient back to the earlier ones.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._common.types import Flag, Index, Scalar
from ..._xla.arrays import get, put
from ..._xla.fused import fused_map, fused_vmap
from ..._xla.lanes import skip_unless
from ..queue import Queue
from . import one_spike
from .one_spike import ByCause, ByIncoming, ByOwn
from .potential import Neuron
from .windows import SeenSpikes, shared_by_lanes

LogTimes = Float[Array, "groups slots"]


class Causes(NamedTuple):
    groups: Neuron  # its arrays begin with the axes `[groups, neurons of a group]`
    incoming: Queue
    logs: Queue  # of each group; they say which neuron fired


class _ForwardGroup(NamedTuple):
    """What forward mode needs of one group."""

    neurons: Neuron
    changes: Neuron  # of their arrays
    log: Queue


class _ReverseGroup(NamedTuple):
    """What reverse mode needs of one group."""

    neurons: Neuron
    wanted: Neuron  # it has None for each array whose gradient is not wanted
    log: Queue
    cotangent: Float[Array, "*groups slots"]  # the direct derivative of the loss by each spike


class WindowForm(NamedTuple):
    """An `implicit.Form` whose spikes are the times in each group's log."""

    simplified: bool

    def push_forward(self, spikes: LogTimes, causes: Causes, changes: Causes) -> LogTimes:
        logs = causes.logs._replace(times=spikes)
        groups = _ForwardGroup(_not_in_lanes(causes.groups), _not_in_lanes(changes.groups), logs)
        return fused_map(self._push_group, groups, causes.incoming, changes.incoming.times)

    def pull_back(
        self, spikes: LogTimes, causes: Causes, cotangent: LogTimes, wanted: Causes
    ) -> Causes:
        over_groups = fused_vmap if causes.groups.layout.in_lanes else fused_map
        of_group = partial(self._pull_group, wants_inputs=wanted.incoming.times is not None)
        logs = causes.logs._replace(times=spikes)
        groups = _ReverseGroup(causes.groups, wanted.groups, logs, cotangent)
        by_groups, by_inputs = over_groups(of_group, groups, causes.incoming)
        total_by_inputs = jax.tree.map(lambda x: x.sum(0), by_inputs)
        by_incoming = wanted.incoming._replace(times=total_by_inputs)
        return wanted._replace(groups=by_groups, incoming=by_incoming)

    def _push_group(self, group: _ForwardGroup, incoming: Queue, input_shifts: ByIncoming) -> ByOwn:
        neurons, changes_of_neurons, log = group
        seen = SeenSpikes(incoming, log)

        def shift_spike(slot: Index, shifts: ByOwn) -> ByOwn:
            time, index = get(log, slot)
            neuron = get(neurons, index)
            changes = ByCause(get(changes_of_neurons, index), input_shifts, own=shifts)
            shift = one_spike.push_forward(neuron, seen, time, changes, self.simplified)
            return put(shifts, slot, shift)

        count = log.count_before(jnp.inf)
        return lax.fori_loop(jnp.int32(0), count, shift_spike, jnp.zeros_like(log.times))

    def _pull_group(
        self, group: _ReverseGroup, incoming: Queue, wants_inputs: bool
    ) -> tuple[Neuron, ByIncoming | None]:
        neurons, wanted, log, cotangent = group
        seen, in_lanes = SeenSpikes(incoming, log), neurons.layout.in_lanes

        def by_spike(totals: ByCause, slot: Index) -> Scalar:
            """The gradient by a spike's time, which is whole once all later spikes are done."""
            assert totals.own is not None
            return get(totals.own, slot)

        def pull_back_spike(slot: Index, totals: ByCause) -> ByCause:
            time, index = get(log, slot)
            neuron = get(neurons, index)
            its_totals = totals._replace(neuron=get(totals.neuron, index))
            its_totals = one_spike.pull_back(
                neuron, seen, time, by_spike(totals, slot), its_totals, self.simplified
            )
            return its_totals._replace(neuron=put(totals.neuron, index, its_totals.neuron))

        def has_more(carry: tuple[Index, ByCause]) -> Flag:
            remaining, _ = carry
            return remaining > 0

        def step_back(carry: tuple[Index, ByCause]) -> tuple[Index, ByCause]:
            remaining, totals = carry
            slot = remaining - 1
            matters = by_spike(totals, slot) != 0
            return slot, skip_unless(matters, partial(pull_back_spike, slot), totals)

        totals = ByCause(
            neuron=jax.tree.map(jnp.zeros_like, wanted),
            incoming=jnp.zeros_like(incoming.times) if wants_inputs else None,
            own=cotangent,
        )
        count = (
            (log.times < jnp.inf).sum(dtype=jnp.int32) if in_lanes else log.count_before(jnp.inf)
        )
        _, totals = lax.while_loop(has_more, step_back, (shared_by_lanes(count, in_lanes), totals))
        return totals.neuron, totals.incoming


def _not_in_lanes(neurons: Neuron) -> Neuron:
    return replace(neurons, layout=neurons.layout._replace(in_lanes=False))

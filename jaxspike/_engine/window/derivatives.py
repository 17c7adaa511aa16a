"""The window form's side of the implicit rule: it chains `perturbation` over a group's spikes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._xla.arrays import get, put
from ..._xla.lanes import if_needed
from ..._xla.native import each, side_by_side
from ..queue import Queue
from .perturbation import Totals, pull_back, push_forward
from .potential import Neuron, Seen


class Causes(NamedTuple):
    groups: Neuron
    incoming: Queue
    logs: Queue  # of each group; they say which neuron fired


class WindowForm(NamedTuple):
    """An `implicit.Form` whose spikes are the times of each group's log."""

    simplified: bool

    def push_forward(self, spikes: Array, causes: Causes, changes: Causes) -> Array:
        def of_group(group: tuple[Any, Any, Queue], incoming: Queue, by_inputs: Array) -> Array:
            neurons, by_neurons, log = group

            def step(place: Array, by_own: Array) -> Array:
                time, index = get(log, place)
                seen, moving = Seen(incoming, log), (get(by_neurons, index), by_inputs, by_own)
                moved = push_forward(get(neurons, index), seen, time, moving, self.simplified)
                return put(by_own, place, moved)

            return lax.fori_loop(
                jnp.int32(0), log.count_before(jnp.inf), step, jnp.zeros_like(log.times)
            )

        logs = causes.logs._replace(times=spikes)
        mapped = causes.groups.one_by_one(), changes.groups.one_by_one(), logs
        return each(of_group, mapped, causes.incoming, changes.incoming.times)

    def pull_back(self, spikes: Array, causes: Causes, cotangent: Array, wanted: Causes) -> Causes:
        def of_group(group: tuple[Neuron, Any, Queue, Array], incoming: Queue) -> tuple:
            neurons, wanted_arrays, log, cotangent = group

            def pull_back_spike(place: Array, totals: Totals) -> Totals:
                time, index = get(log, place)
                row = totals._replace(neuron=get(totals.neuron, index))
                seen, by_spike = Seen(incoming, log), get(totals.own, place)
                row = pull_back(get(neurons, index), seen, time, by_spike, row, self.simplified)
                return row._replace(neuron=put(totals.neuron, index, row.neuron))

            def step_back(carry: tuple[Array, Totals]) -> tuple[Array, Totals]:
                place, totals = carry[0] - 1, carry[1]
                is_needed = get(totals.own, place) != 0
                return place, if_needed(is_needed, partial(pull_back_spike, place), totals)

            by_inputs = None if wanted.incoming.times is None else jnp.zeros_like(incoming.times)
            totals = Totals(jax.tree.map(jnp.zeros_like, wanted_arrays), by_inputs, cotangent)
            count = (
                (log.times < jnp.inf).sum(dtype=jnp.int32)
                if neurons.in_lanes
                else log.count_before(jnp.inf)
            )
            carry = neurons.pathways[0].of_all_lanes(count), totals
            return lax.while_loop(lambda carry: carry[0] > 0, step_back, carry)[1][:2]

        over_groups = side_by_side if causes.groups.in_lanes else each
        mapped = causes.groups, wanted.groups, causes.logs._replace(times=spikes), cotangent
        by_groups, by_inputs = over_groups(of_group, mapped, causes.incoming)
        by_inputs = jax.tree.map(lambda x: x.sum(0), by_inputs)
        return wanted._replace(groups=by_groups, incoming=wanted.incoming._replace(times=by_inputs))

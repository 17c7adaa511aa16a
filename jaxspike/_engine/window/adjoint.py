"""Gives located spikes their gradient: a `custom_vjp` that chains the implicit rule.

The Jacobian of the spike conditions by the spike times is triangular, because causes come first.
The backward pass therefore solves it by substitution, from a group's last spike to its first.
That is Eq 12 and 13 in reverse, for every parameter and input time at once.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from ..._xla.arrays import get, put, when
from ..._xla.native import each, side_by_side
from ..queue import Queue
from .implicit import Totals, pull_back
from .potential import Neuron, Seen
from .tangent import with_tangents


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def differentiable(simplified: bool, logs: Queue, groups: Neuron, incoming: Queue) -> Array:
    """The times of each group's log, as a function of what they were located with."""
    return logs.times


def _forward(simplified: bool, *arguments: Any) -> tuple:
    logs, groups, incoming = custom_vjp_primal_tree_values(arguments)
    # What is not being differentiated becomes None, and costs the backward pass nothing.
    wanted = jax.tree.map(lambda x: x.value if x.perturbed else None, arguments[1:])
    # Forward mode over this pass and the backward one gives Hessian-vector products.
    times = with_tangents(simplified, logs, groups, incoming)
    return times, (logs._replace(times=times), groups, incoming, wanted)


def _backward(simplified: bool, saved: tuple, cotangent: Array) -> tuple:
    logs, groups, incoming, (wanted, wanted_inputs) = saved
    if isinstance(cotangent, SymbolicZero):
        return None, None, None

    def of_group(group: tuple[Neuron, Any, Queue, Array], incoming: Queue) -> tuple:
        neurons, wanted, log, cotangent = group

        def pull_back_spike(place: Array, totals: Totals) -> Totals:
            time, index = get(log, place)
            row = totals._replace(neuron=get(totals.neuron, index))
            seen, by_spike = Seen(incoming, log), get(totals.own, place)
            row = pull_back(get(neurons, index), seen, time, by_spike, row, simplified)
            return row._replace(neuron=put(totals.neuron, index, row.neuron))

        def step_back(carry: tuple[Array, Totals]) -> tuple[Array, Totals]:
            place, totals = carry[0] - 1, carry[1]
            return place, when(get(totals.own, place) != 0, partial(pull_back_spike, place), totals)

        by_inputs = None if wanted_inputs.times is None else jnp.zeros_like(incoming.times)
        totals = Totals(jax.tree.map(jnp.zeros_like, wanted), by_inputs, cotangent)
        count = (
            (log.times < jnp.inf).sum(dtype=jnp.int32)
            if neurons.in_lanes
            else log.count_before(jnp.inf)
        )
        carry = neurons.pathways[0].of_all_lanes(count), totals
        return lax.while_loop(lambda carry: carry[0] > 0, step_back, carry)[1][:2]

    over_groups = side_by_side if groups.in_lanes else each
    by_groups, by_inputs = over_groups(of_group, (groups, wanted, logs, cotangent), incoming)
    return None, by_groups, Queue(None if by_inputs is None else by_inputs.sum(0), None)  # type: ignore[arg-type]


differentiable.defvjp(_forward, _backward, symbolic_zeros=True)

"""The derivatives of one spike by its direct causes: `spike_shift`, summed over its windows.

The neuron's earlier spikes count as causes like any other, and the caller chains through them. The
`simplified` rule (Eq 19, 20) leaves out those that act through the AHP.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from ..._common.types import Scalar, Time
from ..._xla.arrays import add_at, add_to_slice
from .perturbation import Spike, linearise, shift_by_neuron, spike_shift
from .potential import Neuron, Pathway, Summands
from .windows import Chunk, SeenSpikes, Window, sum_over_windows, windows_of

# One value for each slot of a queue: that of the layer before, or the log of the neuron's group.
ByIncoming = Float[Array, " incoming_slots"]
ByOwn = Float[Array, " own_slots"]


class ByCause(NamedTuple):
    """A value for each cause of a spike: a change of it, or a derivative by it.

    None, here or for an array of the neuron, stands for a derivative that is not wanted.
    """

    neuron: Neuron
    incoming: ByIncoming | None  # the times of the spikes from the layer before
    own: ByOwn | None  # and of those from the neuron's own group


def push_forward(
    neuron: Neuron, seen: SeenSpikes, time: Time, changes: ByCause, simplified: bool
) -> Time:
    """Eq 11: how far the spike at `time` moves with these `changes` of its causes."""
    spike = linearise(neuron, seen, time)

    def shift(causes: ByCause) -> Time:
        assert causes.incoming is not None and causes.own is not None
        moving = spike._replace(neuron=causes.neuron)

        def of_summands(pathway: Pathway, summands: Summands) -> Time:
            if simplified and pathway.kind == "ahp":
                summands = summands._replace(emitted=lax.stop_gradient(summands.emitted))
            return spike_shift(moving, pathway, summands)

        earlier = SeenSpikes(
            seen.incoming._replace(times=causes.incoming), seen.own._replace(times=causes.own)
        )
        return sum_over_windows(causes.neuron, earlier, time, of_summands, shift_by_neuron(moving))

    _, moved = jax.jvp(shift, (ByCause(neuron, seen.incoming.times, seen.own.times),), (changes,))
    return moved


def pull_back(
    neuron: Neuron,
    seen: SeenSpikes,
    time: Time,
    cotangent: Scalar,
    totals: ByCause,
    simplified: bool,
) -> ByCause:
    """Adds `cotangent` times the derivatives of the spike at `time` to the `totals`."""
    spike = linearise(neuron, seen, time)
    factors = jax.tree.map(lambda factor: cotangent * factor, spike.factors)
    spike = spike._replace(factors=factors)

    by_neuron, by_incoming, by_own = totals
    by_pathways = []
    for window, by_pathway in zip(windows_of(neuron, seen), by_neuron.pathways):
        if simplified and window.pathway.kind == "ahp":
            by_pathway, _ = _pull_back_window(spike, window, _Sums(by_pathway, None))
        elif window.pathway.is_own:
            by_pathway, by_own = _pull_back_window(spike, window, _Sums(by_pathway, by_own))
        else:
            sums = _Sums(by_pathway, by_incoming)
            by_pathway, by_incoming = _pull_back_window(spike, window, sums)
        by_pathways.append(by_pathway)

    *by_synaptic, by_ahp = by_pathways
    by_neuron = replace(
        by_neuron,
        synaptic=tuple(by_synaptic),
        ahp=by_ahp,
        threshold=jax.tree.map(lambda total: total - factors.crossing, by_neuron.threshold),
        refractory=jax.tree.map(lambda total: total - factors.release, by_neuron.refractory),
    )
    if jax.tree.leaves(by_neuron.extra):
        direct = jax.grad(lambda x: shift_by_neuron(spike._replace(neuron=x)))(neuron)
        by_neuron = replace(by_neuron, extra=_where_wanted(lax.add, by_neuron.extra, direct.extra))
    return ByCause(by_neuron, by_incoming, by_own)


class _Sums(NamedTuple):
    """Derivatives by the arrays of one pathway, and by the times in its queue."""

    by_pathway: Pathway
    by_times: ByIncoming | ByOwn | None


def _pull_back_window(spike: Spike, window: Window, sums: _Sums) -> _Sums:
    def add_chunk(chunk: Chunk, summands: Summands, sums: _Sums) -> _Sums:
        by_summands = jax.grad(partial(spike_shift, spike, window.pathway))(summands)
        return _add_to_origins(chunk, by_summands, sums)

    return window.fold(window.oldest(spike.time), spike.time, add_chunk, sums)


def _add_to_origins(chunk: Chunk, by_summands: Summands, sums: _Sums) -> _Sums:
    """The transpose of `Window.read`: adds to the entries that the summands were read from."""
    by_pathway, by_times = sums
    by_delays = by_pathway.delays
    for sources, by_delay in zip(chunk.sources, by_summands.delays):
        by_delays = _add_if_wanted(by_delays, sources, by_delay)
    if by_times is not None:
        for start, by_emitted in zip(chunk.starts, by_summands.emitted):
            by_times = add_to_slice(by_times, start, by_emitted.ravel())
    by_pathway = replace(
        by_pathway,
        delays=by_delays,
        weights=_add_if_wanted(by_pathway.weights, chunk.synapses, by_summands.weight),
        kernel=_add_if_wanted(by_pathway.kernel, chunk.first_sources, by_summands.kernel),
    )
    return _Sums(by_pathway, by_times)


def _add_if_wanted(totals: PyTree, indices: Int[Array, "..."], parts: PyTree) -> PyTree:
    return _where_wanted(lambda total, part: add_at(total, indices, part), totals, parts)


def _where_wanted(add: Callable[[Array, Array], Array], totals: PyTree, parts: PyTree) -> PyTree:
    return jax.tree.map(
        lambda total, part: None if total is None else add(total, part),
        totals,
        parts,
        is_leaf=lambda total: total is None,
    )

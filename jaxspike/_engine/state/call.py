"""Calls the LIF kernel for a batch of trials. `kernel/layout.h` reads the arrays that are laid out.

Under `vmap` every array gains a first axis, which the kernel takes as one of networks.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..._model.connectivity.wiring import Fan, Wiring
from ..._model.current import Currents
from ..._xla.platforms import on_cpu
from ..groups import Group
from ..queue import Queue
from . import cuda
from .circuit import Circuit, Projection, assemble
from .library import library
from .neurons import filters_bias
from .past import Past

MAX_TRACES, _MAX_POPULATIONS, _MAX_ROUTES, _ABSENT = 8, 16, 24, -1  # as in `layout.h`
_FORWARD, _BACKWARD, _BACKWARD_WITH_RATES = range(3)  # `Kind`

BySpike = Float[Array, "trials neurons max_spikes"]


class Causes(NamedTuple):
    """All that a group's spikes depend on. All but the first have a first axis of trials."""

    group: Group
    incoming: Queue  # in any order
    past: Past | None
    currents: Currents


class Found(NamedTuple):
    """What the kernel finds, or the gradient by that."""

    times: BySpike
    releases: Float[Array, "trials rows neurons slots"] | None = None  # see `past.Releases`


class Record(NamedTuple):
    """What the forward pass leaves for the backward one. Only the kernel reads it."""

    ends: Int[Array, "trials 4"]
    slots: Int[Array, "trials log"]
    details: Int[Array, "trials own words"]
    notes: Int[Array, "trials own note_words"]

    @classmethod
    def blank(cls, causes: Causes, memory: float, max_spikes: int) -> "Record":
        arrays, (circuit, _) = eqx.filter_eval_shape(_lay_out, causes, memory)
        (trials, given), words = arrays.times.shape, arrays.times.dtype.itemsize // 4
        own, notes = circuit.size * max_spikes, 0
        if causes.group.has_releases:
            own, notes = 2 * own + circuit.size, 2 + 2 * len(circuit.neurons.leaks)
        if given + own >= 2**31:
            raise ValueError(f"max_spikes={max_spikes} is too large for {circuit.size} neurons")
        shapes = (4,), (given + own,), (own, 2 * words), (own, notes * words)
        return cls(*(jnp.zeros((trials, *shape), jnp.int32) for shape in shapes))


class _Arrays(NamedTuple):
    """The arrays that have a gradient, or that gradient, in the order of the kernel's results."""

    constants: Float[Array, "constants neurons"]
    past: Float[Array, "trials rows neurons"]
    currents: Float[Array, "trials changes"]
    times: Float[Array, "trials given"]
    weights: Float[Array, " weights"]
    delays: Float[Array, " delays"]


def forward(
    causes: Causes,
    memory: float,
    span: Float[Array, "trials 2"],
    max_spikes: int,
    keeps_releases: bool,
) -> tuple[Found, Bool[Array, " trials"], Record]:
    """The spikes, whether some neuron overflowed, and the record."""
    arrays, (circuit, sources) = _lay_out(causes, memory)
    by_target = [
        x.delays.reshape(-1, len(x.targets)).T if x.is_dense and x.delays.ndim == 1 else x.delays
        for x in circuit.projections
        if not _is_current(x)
    ]
    rows = 2 + len(circuit.neurons.leaks) if keeps_releases else 0
    times, *record, releases = _call(
        _FORWARD,
        circuit,
        arrays,
        sources,
        others=(_flat(by_target, span.dtype), span),
        results=[
            jax.ShapeDtypeStruct((len(span), circuit.size, max_spikes), span.dtype),
            *jax.eval_shape(lambda: Record.blank(causes, memory, max_spikes)),
            jax.ShapeDtypeStruct((len(span), rows, circuit.size, max_spikes + 1), span.dtype),
        ],
        max_spikes=max_spikes,
    )
    overflowed = record[0][:, -1] > 0
    return Found(times, releases if keeps_releases else None), overflowed, Record(*record)


def backward(
    causes: Causes,
    memory: float,
    spikes: BySpike,
    record: Record,
    cotangent: Found,
    wanted: Causes,
    simplified: bool,
) -> Causes:
    """The gradient by the arrays that are not None in `wanted`. The group's is of all trials."""
    linearised = jax.vjp(lambda x: _lay_out(eqx.combine(x, causes), memory), wanted, has_aux=True)
    arrays, pull_back, (circuit, sources) = linearised
    layers = wanted.group.layers
    synapses = [x for layer in layers for x in layer._synapses]
    wants_times = _has_arrays(wanted.incoming, wanted.past and wanted.past.feedback)
    wants_rates = _has_arrays([x.ahp for x in layers], [x.psp for x in synapses])
    shapes = [
        (len(spikes), *arrays.constants.shape),
        arrays.past.shape,
        arrays.currents.shape if _has_arrays(wanted.currents) else (0,),
        arrays.times.shape if wants_times else (0,),
        arrays.weights.shape if _has_arrays([x.weights for x in synapses]) else (0,),
        arrays.delays.shape if _has_arrays([x.delays for x in synapses]) else (0,),
    ]
    by_releases = spikes[:0] if cotangent.releases is None else cotangent.releases
    by_constants, *others = _call(
        _BACKWARD_WITH_RATES if wants_rates else _BACKWARD,
        circuit,
        arrays,
        sources,
        others=(spikes, *record, cotangent.times, by_releases),
        results=[jax.ShapeDtypeStruct(shape, spikes.dtype) for shape in shapes],
        max_spikes=spikes.shape[-1],
        simplified=simplified,
    )
    others = [by if by.size else jnp.zeros_like(x) for by, x in zip(others, arrays[1:])]
    (gradient,) = pull_back(_Arrays(by_constants.sum(0), *others))
    return gradient


def _has_arrays(*trees: object) -> bool:
    return bool(jax.tree.leaves(trees))


def _flat(arrays: list[Array], dtype: np.dtype) -> Float[Array, " values"]:
    return jnp.concatenate([jnp.zeros(0, dtype), *(x.ravel() for x in arrays)])


def _is_current(projection: Projection) -> bool:
    return projection.weights.ndim == 2


def _with_currents(circuit: Circuit, causes: Causes) -> tuple[Circuit, list[Queue]]:
    """Turns each change of a `Current` into a spike on a further channel, with its own weights."""
    channels, projections, spikes = circuit.channels, [], []
    last = len(circuit.neurons.leaks) - 1
    for index, (layer, current) in enumerate(zip(causes.group.layers, causes.currents)):
        if current is None:
            continue
        changes, edges = current._changes(layer.size), current._edges
        sources = range(channels, channels + len(edges))
        spikes.append(Queue(edges, jnp.asarray(sources, jnp.int32)))
        channels += len(edges)
        for trace, sign in [(last, 1), (0, -1)][: 1 + filters_bias(layer)]:
            projection = Projection(
                weights=sign * changes.reshape(len(changes), -1),
                delays=jnp.zeros((), circuit.dtype),
                leak=circuit.neurons.leaks[trace],
                wiring=Wiring((layer.size, len(edges))),
                sources=sources,
                targets=causes.group.neurons[index],
                population=index,
                trace=trace,
                is_delta=False,
            )
            projections.append(projection)
    shift = channels - circuit.channels
    own = [
        replace(x, sources=range(x.sources.start + shift, x.sources.stop + shift))
        for x in circuit.reading(own=True)
    ]
    every = (*circuit.reading(own=False), *projections, *own)
    return replace(circuit, projections=every, channels=channels), spikes


def _lay_out(causes: Causes, memory: float) -> tuple[_Arrays, tuple[Circuit, Array]]:
    """The kernel's arrays, with the circuit and the sources of the given spikes."""
    circuit, given = _with_currents(assemble(causes.group, memory, causes.currents), causes)
    if memory < math.inf:  # an expiry reads each synapse's delay
        whole = (
            replace(x, delays=jnp.broadcast_to(x.delays, x.weights.shape))
            for x in circuit.projections
        )
        circuit = replace(circuit, projections=tuple(whole))
    neurons, past, trials = circuit.neurons, causes.past, len(causes.incoming.times)
    if past is None:
        past = Past.at_rest(circuit)
    else:
        earlier = Queue(*(x[:, : past.feedback.capacity] for x in past.feedback))
        given.append(circuit.as_sources(earlier))
    times, sources = (
        jnp.concatenate([jnp.broadcast_to(x, (trials, x.shape[-1])) for x in parts], 1)
        for parts in zip(causes.incoming, *given)
    )
    drop_of = dict(zip(neurons.ahp_traces, neurons.drops))
    constants = [neurons.threshold, neurons.refractory, neurons.reset]
    for trace, leak in enumerate(neurons.leaks):
        constants += [leak.tau_mem, leak.tau_syn, drop_of.get(trace, jnp.zeros((), circuit.dtype))]
    held = jnp.full_like(past.latest, jnp.inf) if past.held is None else past.held
    rows = jnp.stack(jax.tree.leaves((past.latest, held, past.traces)), -2)
    of_network = [x for x in circuit.projections if not _is_current(x)]
    of_trials = [x.weights for x in circuit.projections if _is_current(x)]
    arrays = _Arrays(
        constants=jnp.stack([jnp.broadcast_to(x, circuit.size) for x in constants]),
        past=jnp.broadcast_to(rows, (trials, *rows.shape[-2:])),
        currents=jnp.concatenate([times[:, :0], *of_trials], 1),
        times=times,
        weights=_flat([x.weights for x in of_network], circuit.dtype),
        delays=_flat([x.delays for x in of_network], circuit.dtype),
    )
    return arrays, (circuit, sources)


def _described(circuit: Circuit, with_fan_in: bool) -> tuple[list[int], Int[np.ndarray, " tables"]]:
    """The numbers of each projection, in the order of `Request`, and the tables of their wiring."""
    numbers, tables = [], [np.zeros(0, np.int32)]

    def place(table: np.ndarray | None) -> int:
        if table is None:
            return _ABSENT
        tables.append(table.ravel())
        return sum(x.size for x in tables[:-1])

    def parts(fan: Fan | None, is_out: bool) -> list[np.ndarray | None]:
        if fan is None or not (is_out or with_fan_in):
            return [None] * 3
        neurons, parameters = fan.entries.T
        is_list = (
            is_out
            and not fan.rows[:, 3].any()
            and np.array_equal(parameters, np.arange(len(parameters)))
        )
        return [fan.rows, neurons, None if is_list else parameters]

    for x in circuit.projections:
        wiring = x.wiring
        numbers += [x.sources.start, x.sources.stop, x.population, x.trace, wiring.shape[1]]
        numbers += [x.weights.shape[-1], wiring.width, x.is_delta, _is_current(x), x.delays.ndim]
        numbers += map(
            place, [wiring.pooling, *parts(wiring.fan_out, True), *parts(wiring.fan_in, False)]
        )
    return numbers, np.concatenate(tables)


def _call(
    kind: int,
    circuit: Circuit,
    arrays: _Arrays,
    sources: Int[Array, "trials given"],
    others: tuple[Array, ...],
    results: list[jax.ShapeDtypeStruct],
    max_spikes: int,
    simplified: bool = False,
) -> list[Array]:
    (trials, given), populations = arrays.times.shape, circuit.neurons.populations
    count = len(circuit.projections)
    if (
        len(populations) > _MAX_POPULATIONS
        or count * (1 + (circuit.memory < math.inf)) > _MAX_ROUTES
    ):
        raise ValueError(
            f"layers that feed back on each other may be {_MAX_POPULATIONS}, with {_MAX_ROUTES} "
            f"projections and currents into them, but here are {len(populations)} with {count}: "
            "join some in one Sparse"
        )
    of_projections, tables = _described(circuit, with_fan_in=kind == _FORWARD)
    numbers = [  # in the order of `Request`
        *(kind, arrays.times.dtype == jnp.float64, simplified, trials),
        *(circuit.channels, circuit.size, len(circuit.neurons.leaks), given, max_spikes),
        *(any(x.sets or x.holds for x in populations), len(populations), count),
        *jax.tree.leaves(populations),
        *of_projections,
    ]
    delays = [lax.stop_gradient(x.delays) for x in circuit.projections]
    lags = [jnp.where(circuit.forgets(), circuit.memory, jnp.inf)]
    lags += [bound for x in delays for bound in (x.min(), x.max())]
    group = arrays.constants, arrays.weights, arrays.delays, jnp.stack(lags)
    # The kernel trusts the types of its arrays.
    arguments = [
        x.astype(arrays.times.dtype if eqx.is_inexact_array(x) else jnp.int32)
        for x in (
            *group,
            arrays.past,
            arrays.currents,
            arrays.times,
            sources,
            jnp.asarray(tables),
            *others,
        )
    ]
    return run_kernel(np.array(numbers, np.int32), results, *arguments)


def run_kernel(
    numbers: Int[np.ndarray, " numbers"], results: list[jax.ShapeDtypeStruct], *arguments: Array
) -> list[Array]:
    library()
    scratch = [] if on_cpu() else [cuda.prepare(numbers)]
    call = jax.ffi.ffi_call("jaxspike_lif", results + scratch, vmap_method="broadcast_all")
    return list(call(*arguments, numbers=numbers))[: len(results)]

"""Calls the LIF kernel for a batch of trials. `kernel/group.h` reads the arrays that are laid out.

Under `vmap` every array gains a first axis, which the kernel takes as one of networks.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..._model.layer import Layer
from ..._xla.platforms import on_cpu
from ..queue import Queue
from . import cuda
from .circuit import Circuit, assemble
from .library import library
from .past import Past

MAX_TRACES = 8  # `kMaxTraces`
_FORWARD, _BACKWARD, _BACKWARD_WITH_RATES = range(3)  # `Kind`

BySpike = Float[Array, "trials neurons max_spikes"]


class Causes(NamedTuple):
    """All that a layer's spikes depend on. The last two have a first axis of trials."""

    layer: Layer
    incoming: Queue  # in any order
    past: Past | None


class Record(NamedTuple):
    """What the forward pass leaves for the backward one. Only the kernel reads it."""

    ends: Int[Array, "trials 4"]
    slots: Int[Array, "trials log"]
    details: Float[Array, "trials fired 2"]

    @classmethod
    def blank(cls, causes: Causes, max_spikes: int) -> "Record":
        (trials, given), fired = _given(causes).times.shape, causes.layer.size * max_spikes
        return cls(
            ends=jnp.zeros((trials, 4), jnp.int32),
            slots=jnp.zeros((trials, given + fired), jnp.int32),
            details=jnp.zeros((trials, fired, 2), causes.layer.weights.dtype),
        )


class Population(NamedTuple):
    first: int
    end: int
    shared: int  # has bit k set if all its neurons have the same time constants in trace k


class Projection(NamedTuple):
    first_source: int
    end_source: int
    population: int
    trace: int


class _Arrays(NamedTuple):
    """The arrays that have a gradient, or that gradient, in the order of the kernel's results."""

    constants: Float[Array, "constants neurons"]
    past: Float[Array, "trials rows neurons"]
    times: Float[Array, "trials given"]
    weights: Float[Array, "sources neurons"]
    delays: Float[Array, "sources neurons"]


def forward(
    causes: Causes, memory: float, span: Float[Array, "trials 2"], max_spikes: int
) -> tuple[BySpike, Bool[Array, " trials"], Record]:
    """The spikes, whether some neuron overflowed, and the record."""
    arrays, (circuit, sources) = _lay_out(causes, memory)
    by_target = jnp.concatenate(
        [x._delay_matrix.ravel() for x in causes.layer._effective()._synapses]
    )
    times, ends, *others = _call(
        _FORWARD,
        circuit,
        arrays,
        others=(sources, by_target, span),
        results=[
            jax.ShapeDtypeStruct((len(span), circuit.size, max_spikes), span.dtype),
            *jax.eval_shape(lambda: Record.blank(causes, max_spikes)),
        ],
        max_spikes=max_spikes,
    )
    return times, ends[:, -1] > 0, Record(ends, *others)


def backward(
    causes: Causes,
    memory: float,
    spikes: BySpike,
    record: Record,
    cotangent: BySpike,
    wanted: Causes,
    simplified: bool,
) -> Causes:
    """The gradient by the arrays that are not None in `wanted`. The layer's is of all trials."""
    linearised = jax.vjp(lambda x: _lay_out(eqx.combine(x, causes), memory), wanted, has_aux=True)
    arrays, pull_back, (circuit, sources) = linearised
    synapses = wanted.layer._synapses
    wants_times = _has_arrays(wanted.incoming, wanted.past and wanted.past.feedback)
    wants_weights = _has_arrays([x.weights for x in synapses])
    wants_delays = _has_arrays([x.delays for x in synapses])
    wants_rates = _has_arrays(wanted.layer.ahp, [x.psp for x in synapses])
    shapes = [
        (len(cotangent), *arrays.constants.shape),
        arrays.past.shape,
        arrays.times.shape if wants_times else (0,),
        arrays.weights.shape if wants_weights else (0,),
        arrays.delays.shape if wants_delays else (0,),
    ]
    by_constants, *others = _call(
        _BACKWARD_WITH_RATES if wants_rates else _BACKWARD,
        circuit,
        arrays,
        others=(sources, spikes, *record, cotangent),
        results=[jax.ShapeDtypeStruct(shape, cotangent.dtype) for shape in shapes],
        max_spikes=cotangent.shape[-1],
        simplified=simplified,
    )
    others = [by if by.size else jnp.zeros_like(x) for by, x in zip(others, arrays[1:])]
    (gradient,) = pull_back(_Arrays(by_constants.sum(0), *others))
    return gradient


def _has_arrays(*trees: object) -> bool:
    return bool(jax.tree.leaves(trees))


def _given(causes: Causes) -> Queue:
    """The inputs, and then the layer's own spikes of an earlier run."""
    if causes.past is None:
        return causes.incoming
    times, sources = (x[:, : causes.past.feedback.capacity] for x in causes.past.feedback)
    own = times, sources + causes.layer.weights.shape[1]
    return Queue(*(jnp.concatenate(pair, 1) for pair in zip(causes.incoming, own)))


def _lay_out(causes: Causes, memory: float) -> tuple[_Arrays, tuple[Circuit, Array]]:
    """The kernel's arrays, with the circuit and the sources of the given spikes."""
    circuit, past, (times, sources) = assemble(causes.layer, memory), causes.past, _given(causes)
    neurons, trials = circuit.neurons, len(times)
    drop_of = dict(zip(neurons.ahp_traces, neurons.drops))
    constants = [neurons.threshold, neurons.refractory]
    for trace, leak in enumerate(neurons.leaks):
        constants += [*leak, drop_of.get(trace, jnp.zeros_like(neurons.threshold))]
    past = Past.at_rest(circuit) if past is None else past
    rows = jnp.stack(jax.tree.leaves((past.latest, past.traces)), -2)
    arrays = _Arrays(
        constants=jnp.stack([jnp.broadcast_to(x, circuit.size) for x in constants]),
        past=jnp.broadcast_to(rows, (trials, *rows.shape[-2:])),
        times=times,
        weights=circuit.weights,
        delays=circuit.delays,
    )
    return arrays, (circuit, sources)


def _group(circuit: Circuit) -> tuple[list[Population], list[Projection]]:
    """A layer is one population, with a projection from its inputs and any from itself."""
    leaks, channels = circuit.neurons.leaks, circuit.channels
    shared = sum(1 << k for k, leak in enumerate(leaks) if all(tau.size == 1 for tau in leak))
    sources = (0, channels), (channels, channels + circuit.size)
    projections = [Projection(*x, 0, trace) for x, trace in zip(sources, circuit.fed_traces)]
    return [Population(0, circuit.size, shared)], projections


def _call(
    kind: int,
    circuit: Circuit,
    arrays: _Arrays,
    others: tuple[Array, ...],
    results: list[jax.ShapeDtypeStruct],
    max_spikes: int,
    simplified: bool = False,
) -> list[Array]:
    (trials, given), (populations, projections) = arrays.times.shape, _group(circuit)
    if given + circuit.size * max_spikes >= 2**31:
        raise ValueError(f"max_spikes={max_spikes} is too large for {circuit.size} neurons")
    numbers = [  # in the order of `Request`
        *(kind, arrays.times.dtype == jnp.float64, simplified, trials),
        *(circuit.channels, circuit.size, len(circuit.neurons.leaks), given, max_spikes),
        *(len(populations), len(projections), *jax.tree.leaves((populations, projections))),
    ]
    memory = jnp.where(circuit.forgets(), circuit.memory, jnp.inf)
    lags = jnp.append(memory, jnp.stack([circuit.shortest, circuit.longest], 1))
    group = arrays.constants, arrays.weights, arrays.delays, lags, arrays.past, arrays.times
    # The kernel trusts the types of its arrays.
    arguments = [
        x.astype(arrays.times.dtype if eqx.is_inexact_array(x) else jnp.int32)
        for x in (*group, *others)
    ]
    return run_kernel(np.array(numbers, np.int32), results, *arguments)


def run_kernel(
    numbers: Int[np.ndarray, " numbers"], results: list[jax.ShapeDtypeStruct], *arguments: Array
) -> list[Array]:
    library()
    scratch = [] if on_cpu() else [cuda.prepare(numbers)]
    call = jax.ffi.ffi_call("jaxspike_lif", results + scratch, vmap_method="broadcast_all")
    return list(call(*arguments, numbers=numbers))[: len(results)]

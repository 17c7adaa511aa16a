"""How a run ended."""

import enum
import warnings
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._common.checks import within
from .network import Network, tied


class Status(enum.IntEnum):
    """The values of `run.status` and `state.status`. Only `OK`, zero, means a whole result."""

    OK = 0
    MAX_SPIKES = 1
    MAX_INPUTS = 2
    MAX_RECENT = 3
    BAD_INPUTS = 4
    BAD_DESIRED = 5
    BAD_DURATION = 6
    BAD_WEIGHTS = 7
    BAD_DELAYS = 8
    BAD_KERNEL = 9
    BAD_THRESHOLD = 10
    BAD_REFRACTORY = 11
    BAD_UPDATE = 12
    SHORT_MEMORY = 13
    MAX_PENDING = 14
    FINITE_MEMORY = 15
    BAD_BIAS = 16

    @property
    def message(self) -> str:
        """The cause, and what to change."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the run is complete",
    Status.MAX_SPIKES: "a neuron fired more spikes than its buffer holds: increase max_spikes",
    Status.MAX_INPUTS: "too many spikes reached a layer within one memory: increase max_inputs",
    Status.MAX_RECENT: "a train has too many spikes within one memory: increase max_recent",
    Status.BAD_INPUTS: "inputs holds a time that is NaN, -inf, too large for its float type, "
    "or outside the stretch being stepped; or a source that is no channel",
    Status.BAD_DESIRED: "desired holds a time that is NaN or outside the stretch being stepped",
    Status.BAD_DURATION: "duration must be finite, and small enough for its float type",
    Status.BAD_WEIGHTS: "weights must be finite",
    Status.BAD_DELAYS: "delays must be finite and non-negative, and recurrent ones positive",
    Status.BAD_KERNEL: "a constant of psp, ahp or readout is NaN, infinite or out of its range",
    Status.BAD_THRESHOLD: "threshold must be finite and positive",
    Status.BAD_REFRACTORY: "refractory must be finite and non-negative",
    Status.BAD_UPDATE: "the loss or the optimizer gave a NaN or infinite update",
    Status.SHORT_MEMORY: "the default memory of 500 ms cuts off responses that still matter, after "
    "a long delay, a slow kernel or a huge weight. Give Network a longer memory (math.inf suits "
    "LIF layers), or memory=500.0 if the cut is meant",
    Status.MAX_PENDING: "too many spikes are under way at the end of the run: increase max_pending "
    "in State.at_rest",
    Status.FINITE_MEMORY: "a State forgets nothing, but this network's memory cuts off responses "
    "that matter: give Network memory=math.inf",
    Status.BAD_BIAS: "bias must be finite",
}

FULL_BUFFERS = {
    Status.MAX_SPIKES: "max_spikes",
    Status.MAX_INPUTS: "max_inputs",
    Status.MAX_RECENT: "max_recent",
    Status.MAX_PENDING: "max_pending",
}


def first_failure(*checks: tuple[Array, Status | Array]) -> Array:
    """The status of the first check that failed."""
    return reduce(
        lambda later, check: jnp.where(check[0], jnp.int32(check[1]), later),
        reversed(checks),
        jnp.int32(Status.OK),
    )


def network_status(network: Network) -> Array:
    """Checks the values that constructors could not: traced ones, and an optimiser's."""
    checks = []
    for layer in tied(network).layers:
        checks += [
            (~within(x.weights, "finite").all(), Status.BAD_WEIGHTS) for x in layer._projections
        ]
        checks += [(~term._is_valid(), Status.BAD_KERNEL) for term in layer.terms]
        if layer.recurrent is not None:
            checks.append((~within(layer.recurrent.delays, "positive").all(), Status.BAD_DELAYS))
            checks.append((~layer.recurrent.psp._is_valid(), Status.BAD_KERNEL))
        checks += [
            (~within(layer.delays, "non-negative").all(), Status.BAD_DELAYS),
            (~(layer.psp._is_valid() & layer.ahp._is_valid()), Status.BAD_KERNEL),
            (~within(layer.threshold, "positive").all(), Status.BAD_THRESHOLD),
            (~within(layer.refractory, "non-negative").all(), Status.BAD_REFRACTORY),
        ]
    if (readout := network.readout) is not None:
        checks.append((~within(readout.weights, "finite").all(), Status.BAD_WEIGHTS))
        taus = readout.tau_mem, readout.tau_syn
        checks += [(~within(tau, "positive").all(), Status.BAD_KERNEL) for tau in taus]
    biases = [x.bias for x in (*network.layers, readout) if x is not None and x.bias is not None]
    checks += [(~within(bias, "finite").all(), Status.BAD_BIAS) for bias in biases]
    return first_failure(*checks)


def require_valid_values(network: Network) -> None:
    raise_on_failure(_compiled_status(network))


_compiled_status = jax.jit(network_status)


def is_failure(status: Any) -> Any:
    """A run with too short a memory goes on to its end, and only warns."""
    return (status != Status.OK) & (status != Status.SHORT_MEMORY)


def raise_on_failure(status: Array | np.ndarray) -> None:
    codes = np.asarray(status)
    code = Status(int(codes.max(initial=0, where=is_failure(codes))))
    if code != Status.OK:
        raise (RuntimeError if code in FULL_BUFFERS else ValueError)(code.message)
    if codes.any():
        warnings.warn(Status.SHORT_MEMORY.message, stacklevel=4)

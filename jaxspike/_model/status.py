"""`Status`: the codes that say how a run ended, the checks that give them, and their errors.

The engine's compiled loops cannot raise an exception. So they carry a code, which keeps the first
failure, and Python turns that code into an error. Under `jit`, `_running/guard.py` arranges that.
"""

import enum
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PyTree

from .._common.checks import Domain, within
from .._common.types import Flag, Index
from .layer import Layer
from .network import Network, effective


class Status(enum.IntEnum):
    """The values of `run.status` and `state.status`. Only `OK`, zero, means a whole result.

    A failure normally raises an error. With `throw=False` you get its code instead, as an integer
    array, so that one instance of a batch can fail without stopping the others.

    A `MAX_...` code names the argument whose buffer was full, and a `BAD_...` code the value that
    was invalid.

    Examples:
        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[9.0]])])
        >>> run = js.simulate(network, [[0.0, 20.0]], 50.0, max_spikes=1, throw=False)
        >>> status = js.Status(int(run.status))
        >>> status.name
        'MAX_SPIKES'
        >>> status.message
        'a neuron fired more spikes than its buffer holds: increase max_spikes'
    """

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
    MAX_PENDING = 14
    FINITE_MEMORY = 15
    BAD_BIAS = 16
    BAD_RESET = 17
    BAD_CURRENT = 18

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
    "or outside the interval being stepped; or a source that is no channel",
    Status.BAD_DESIRED: "desired holds a time that is NaN or outside the interval being stepped",
    Status.BAD_DURATION: "duration must be finite, and small enough for its float type",
    Status.BAD_WEIGHTS: "weights must be finite",
    Status.BAD_DELAYS: "delays must be finite and non-negative, and positive if they are "
    "recurrent or from a later layer",
    Status.BAD_KERNEL: "a constant of psp, ahp or readout is NaN, infinite or out of its range; "
    "or a LIF neuron's tau_mem differs by input",
    Status.BAD_THRESHOLD: "threshold must be finite and positive",
    Status.BAD_REFRACTORY: "refractory must be finite and non-negative",
    Status.BAD_UPDATE: "the loss or the optimizer gave a NaN or infinite update",
    Status.MAX_PENDING: "too many spikes are under way at the end of the run: increase max_pending "
    "in State.at_rest",
    Status.FINITE_MEMORY: "a State forgets nothing, but this network's memory cuts off responses "
    "that matter: leave out Network's memory, or give memory=math.inf",
    Status.BAD_BIAS: "bias must be finite",
    Status.BAD_RESET: "reset must be finite and under the threshold",
    Status.BAD_CURRENT: "a Current's values must be finite",
}

# The failures that a larger buffer mends, each with the argument that sets its capacity.
FULL_BUFFERS = {
    Status.MAX_SPIKES: "max_spikes",
    Status.MAX_INPUTS: "max_inputs",
    Status.MAX_RECENT: "max_recent",
    Status.MAX_PENDING: "max_pending",
}

# Whether something failed, and the code to report if it did.
Check = tuple[Flag, Status | Index]


def first_failure(*checks: Check) -> Index:
    """The code of the first check that failed, or `OK`."""
    status = jnp.int32(Status.OK)
    for has_failed, code in reversed(checks):
        status = jnp.where(has_failed, jnp.int32(code), status)
    return status


def passed_on(status: Index) -> Check:
    """The check that reports an earlier status again, unless that was `OK`."""
    return status != Status.OK, status


def network_status(network: Network) -> Index:
    """Checks the values that the constructors could not: traced ones, and an optimiser's."""
    network = effective(network)
    checks = [check for layer in network.layers for check in _checks_of_layer(layer)]
    if (readout := network.readout) is not None:
        checks += [
            (any_outside(readout.weights, "finite"), Status.BAD_WEIGHTS),
            (any_outside((readout.tau_mem, readout.tau_syn), "positive"), Status.BAD_KERNEL),
        ]
    for index, part in enumerate(network._parts):
        further = part._synapses[1:] if isinstance(part, Layer) else part.synapses
        for synapses, source in zip(further, network._sources(index)[1:]):
            domain: Domain = "positive" if source >= index else "non-negative"
            checks += [
                (any_outside(synapses.weights, "finite"), Status.BAD_WEIGHTS),
                (any_outside(synapses.delays, domain), Status.BAD_DELAYS),
            ]
    biases = [part.bias for part in network._parts]
    return first_failure(*checks, (any_outside(biases, "finite"), Status.BAD_BIAS))


_compiled_network_status = jax.jit(network_status)


def _checks_of_layer(layer: Layer) -> list[Check]:
    """The checks of a layer's neurons, its kernels and its projection from the layer before."""
    weights = layer.weights, [term.weights for term in layer.terms]
    checks: list[Check] = [(any_outside(weights, "finite"), Status.BAD_WEIGHTS)]
    checks += [(~term._is_valid(), Status.BAD_KERNEL) for term in layer.terms]
    checks += [(~x.psp._is_valid(), Status.BAD_KERNEL) for x in layer._synapses[1:]]
    if layer._charging_bias is not None:
        checks.append((any_outside(layer._tau_mem(), "positive"), Status.BAD_KERNEL))
    if layer.reset is not None:
        checks.append((any_outside(layer.threshold - layer.reset, "positive"), Status.BAD_RESET))
    return [
        *checks,
        (any_outside(layer.delays, "non-negative"), Status.BAD_DELAYS),
        (~(layer.psp._is_valid() & layer.ahp._is_valid()), Status.BAD_KERNEL),
        (any_outside(layer.threshold, "positive"), Status.BAD_THRESHOLD),
        (any_outside(layer.refractory, "non-negative"), Status.BAD_REFRACTORY),
    ]


def any_outside(arrays: PyTree, domain: Domain) -> Flag:
    """Whether any value in a pytree lies outside the domain."""

    def of_array(values: Float[Array, "..."]) -> Flag:
        # NaN or an infinity less itself is NaN. Unlike `all`, these reductions need no compiling.
        is_finite = (values - values).sum() == 0
        return ~is_finite if domain == "finite" else ~(is_finite & within(values.min(), domain))

    flags = [of_array(values) for values in jax.tree.leaves(arrays) if values.size]
    return reduce(jnp.logical_or, flags) if flags else jnp.array(False)


def require_valid_values(network: Network) -> None:
    """Raises if any parameter of a network that is not traced is out of its range."""
    raise_on_failure(_compiled_network_status(network))


def raise_on_failure(status: Int[ArrayLike, "..."]) -> None:
    """Raises the error of a code that is not traced, or of the highest failure in a batch."""
    code = Status(int(np.asarray(status).max(initial=0)))
    if code != Status.OK:
        raise (RuntimeError if code in FULL_BUFFERS else ValueError)(code.message)

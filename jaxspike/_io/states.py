"""Turns a `State` into named arrays and back, for a model file. The names are part of its format.

    state.status
    state.L.traces                      [traces, current and voltage, *batch, neurons]
    state.L.latest                      the time of each neuron's last spike
    state.L.held                        with `hold`: each voltage that is held, or inf
    state.L.feedback.times, .sources    the layer's own spikes that are still under way
    state.L.inputs.times, .sources      the spikes that are still under way to the layer

L is the index of a layer, or `readout`, which may have no inputs. Layers that feed back on each
other count as one, with the index of the first; see `_engine/groups.py`. Queues are stored without
their padding, which is the engine's affair and may change.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Real

from .._engine.groups import groups_of
from .._engine.queue import Queue
from .._engine.state.past import Past
from .._engine.state.traces import Trace
from .._model.network import Network
from .._running.state import State, require_state_of
from .archive import NamedArrays


def pack_state(network: Network, state: State) -> NamedArrays:
    """The arrays of a state of this network, or of a batch of states."""
    _require_states_of(network, state)
    pasts = zip((*state._groups, state._readout), (*state._inputs, state._to_readout))
    arrays = {"status": state._status}
    for name, (past, inputs) in zip([*_names(network), "readout"], pasts):
        if past is not None:
            arrays |= {f"{name}.traces": jnp.array(past.traces), f"{name}.latest": past.latest}
            arrays |= _pack_queue(f"{name}.feedback", past.feedback)
            arrays |= {} if past.held is None else {f"{name}.held": past.held}
            arrays |= {} if inputs is None else _pack_queue(f"{name}.inputs", inputs)
    return {f"state.{name}": np.asarray(array) for name, array in arrays.items()}


def unpack_state(network: Network, arrays: NamedArrays) -> State:
    """The inverse of `pack_state`."""

    def read_array(name: str) -> Array:
        return jnp.asarray(arrays[f"state.{name}"])

    def read_queue(name: str) -> Queue:
        pad_each = jnp.vectorize(_pad_queue, signature="(n),(n)->(m),(m)")
        times, sources = pad_each(read_array(f"{name}.times"), read_array(f"{name}.sources"))
        return Queue(times, sources)

    def read_past(name: str) -> Past:
        return Past(
            traces=tuple(Trace(*pair) for pair in read_array(f"{name}.traces")),
            latest=read_array(f"{name}.latest"),
            feedback=read_queue(f"{name}.feedback"),
            held=read_array(f"{name}.held") if f"state.{name}.held" in arrays else None,
        )

    names, has_inputs = _names(network), "state.readout.inputs.times" in arrays
    state = State(
        _groups=tuple(map(read_past, names)),
        _inputs=tuple(read_queue(f"{name}.inputs") for name in names),
        _readout=None if network.readout is None else read_past("readout"),
        _to_readout=read_queue("readout.inputs") if has_inputs else None,
        _status=read_array("status"),
    )
    _require_states_of(network, state)
    return state


def _names(network: Network) -> list[str]:
    return [str(group.links.indices.start) for group in groups_of(network)]


def _pack_queue(name: str, queue: Queue) -> dict[str, Real[Array, "*batch capacity"]]:
    return {
        f"{name}.times": queue.times[..., : queue.capacity],
        f"{name}.sources": queue.sources[..., : queue.capacity],
    }


def _pad_queue(
    times: Float[Array, " capacity"], sources: Int[Array, " capacity"]
) -> tuple[Float[Array, " padded"], Int[Array, " padded"]]:
    queue = Queue.padded(times, sources)
    return queue.times, queue.sources


def _require_states_of(network: Network, state: State) -> None:
    """Checks that a state belongs to the network. Of a batch, it checks the first."""
    first = (0,) * np.ndim(getattr(state, "_status", 0))  # what is no State is refused below
    require_state_of(network, jax.tree.map(lambda leaf: leaf[first], state) if first else state)

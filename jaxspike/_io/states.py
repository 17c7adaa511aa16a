"""A `State` as named arrays. The names are a part of the model format."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.queue import Queue
from .._engine.state.past import Past
from .._engine.state.traces import Trace
from .._model.network import Network
from .._running.state import State, require_state_of


def pack_state(network: Network, state: State) -> dict[str, np.ndarray]:
    _require_of(network, state)
    arrays = {"status": state._status}
    pasts = dict(enumerate(state._layers)) | ({"readout": state._readout} if state._readout else {})
    for name, past in pasts.items():
        arrays[f"{name}.traces"] = jnp.array(past.traces)  # [traces, current and voltage, ...]
        arrays[f"{name}.latest"] = past.latest
        arrays |= _of_queue(f"{name}.feedback", past.feedback)
    for index, queue in enumerate(state._inputs):
        arrays |= _of_queue(f"{index}.inputs", queue)
    return {f"state.{name}": np.asarray(x) for name, x in arrays.items()}


def unpack_state(network: Network, arrays: dict[str, np.ndarray]) -> State:
    def array(name: str) -> jax.Array:
        return jnp.asarray(arrays[f"state.{name}"])

    def queue(name: str) -> Queue:
        pad = jnp.vectorize(lambda *x: tuple(Queue.of(*x)), signature="(n),(n)->(m),(m)")
        return Queue(*pad(array(f"{name}.times"), array(f"{name}.sources")))

    def past(name: int | str) -> Past:
        traces = tuple(Trace(*x) for x in array(f"{name}.traces"))
        return Past(traces, array(f"{name}.latest"), queue(f"{name}.feedback"))

    layers = range(len(network.layers))
    inputs = tuple(queue(f"{index}.inputs") for index in layers)
    readout = None if network.readout is None else past("readout")
    state = State(tuple(map(past, layers)), inputs, readout, array("status"))
    _require_of(network, state)
    return state


def _of_queue(name: str, queue: Queue) -> dict[str, Any]:
    return {f"{name}.{key}": x[..., : queue.capacity] for key, x in queue._asdict().items()}


def _require_of(network: Network, state: State) -> None:
    first = (0,) * np.ndim(getattr(state, "_status", 0))
    require_state_of(network, jax.tree.map(lambda x: x[first], state) if first else state)

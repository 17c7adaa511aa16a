"""Cuts a recording of any length into stretches with their own origin of time.

Times stay float64 on the host. The engine sees only short offsets, which float32 holds well.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._common.checks import power_of_two
from .._common.progress import progress_bar
from .._engine.queue import PADDING, SLACK, Queue
from .._model.network import Network
from .._model.spikes import Trains, between, pooled
from .._model.status import FULL_BUFFERS, Status, raise_on_failure

STRETCH = 4096.0  # ms
_LARGEST_BUFFER = 2**22
_HEADROOM = 1.1  # so that a slightly busier stretch needs no new program

State = TypeVar("State")


class Stretch(NamedTuple):
    origin: float
    duration: np.floating
    inputs: Queue
    desired: Queue


def stretches(
    inputs: Trains,
    desired: Trains,
    start: float,
    end: float,
    dtype: Any,
    is_at_rest: Callable[[], bool] | None,
    progress: str | None,
) -> Iterator[Stretch]:
    """From `start`, or the first spike if that is later, to `end`.

    A gap is skipped once the network `is_at_rest`. Without that test, no time is skipped."""
    if is_at_rest is not None:
        start = max(start, _next_spike(inputs + desired, -np.inf, end))
    origin = start = float(start)
    # Capacities only grow, and by doubling, so recordings share their compiled programs.
    capacities = [1024, 512]
    with progress_bar(progress, max(end - start, 0) / 1000, "s of spikes") as bar:
        while origin < end:
            stop = min(origin + STRETCH, end)
            if stop == origin:
                raise ValueError(f"a time of {origin:g} ms is too large to resolve: check its unit")
            pieces = between(inputs, origin, stop), between(desired, origin, stop)
            counts = [sum(map(len, trains)) for trains in pieces]
            capacities = [
                old if new <= old else power_of_two(_HEADROOM * new)
                for old, new in zip(capacities, counts)
            ]
            queues = (_as_queue(x, origin, size, dtype) for x, size in zip(pieces, capacities))
            yield Stretch(origin, np.dtype(dtype).type(stop - origin), *queues)
            idle = is_at_rest is not None and not any(counts) and is_at_rest()
            origin = _next_spike(inputs + desired, stop, end) if idle else stop
            bar.update(min((origin - start) / 1000, bar.total) - bar.n)


def all_forgotten(queues: Iterable[Queue], network: Network, lag: float = 0.0) -> bool:
    """Whether no spike of these queues, timed from now, still acts or holds a neuron back."""
    longest = max(network.memory, *(float(np.max(x.refractory)) for x in network.layers))
    times = (np.asarray(queue.times) for queue in queues)
    return all(((x < -longest - lag - SLACK) | (x == np.inf)).all() for x in times)


def first_spike(trains: Trains) -> float:
    return _next_spike(trains, -np.inf, last_spike(trains))


def last_spike(trains: Trains) -> float:
    return max((float(train[-1]) for train in trains if len(train)), default=0.0)


def start_of(trains: Trains) -> float:
    """Of a recording: time zero, unless its spikes begin before that, or far from it."""
    first = first_spike(trains)
    return 0.0 if 0 <= first <= max(0.05 * last_spike(trains), 1000) else first


def guess_max_inputs(inputs: Trains, memory: float) -> int:
    span = last_spike(inputs) - first_spike(inputs)
    return power_of_two(max(128, 1.5 * sum(map(len, inputs)) * memory / max(span, 1.5 * memory)))


def with_room(
    step: Callable[..., State],
    state: State,
    arguments: tuple,
    sizes: dict[str, int],
    at_rest: Callable[[], State],
    refuse_runaway: Callable[[State], None],
) -> State:
    """Takes a step, doubling any of `sizes` that proves too small. `at_rest` reads them."""
    while True:
        stepped = step(state, *arguments)
        status = stepped.status  # type: ignore[attr-defined]
        full = FULL_BUFFERS.get(Status(int(status)))
        if full is None or sizes[full] >= _LARGEST_BUFFER:
            raise_on_failure(status)
            return stepped
        refuse_runaway(stepped)
        sizes[full] *= 2
        state = grown(state, at_rest())


def grown(state: State, blank: State) -> State:
    """The state, with buffers as large as those of `blank`."""
    return jax.tree.map(_into_the_end, state, blank)


def _into_the_end(old: jax.Array, blank: jax.Array) -> jax.Array:
    """Every buffer has its newest entry last, so growing one means blanks in front."""
    if old.shape == blank.shape:
        return old
    larger = np.array(blank)
    larger[tuple(slice(-size, None) for size in old.shape)] = old
    return jax.numpy.asarray(larger)


def _next_spike(trains: Trains, earliest: float, end: float) -> float:
    following = (train[np.searchsorted(train, earliest) :] for train in trains)
    return min([end, *(float(train[0]) for train in following if len(train))])


def _as_queue(trains: Trains, origin: float, capacity: int, dtype: Any) -> Queue:
    """In NumPy, and timed from `origin`."""
    due, due_from = pooled(trains)
    times, sources = (
        np.full(capacity + PADDING, np.inf, dtype),
        np.zeros(capacity + PADDING, np.int32),
    )
    times[: len(due)], sources[: len(due)] = due - origin, due_from
    return Queue(times, sources)  # type: ignore[arg-type]

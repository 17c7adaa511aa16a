"""Cuts a recording of any length into segments, each with its own origin of time.

Times stay float64 on the host. The engine sees only short offsets, which float32 holds well.
`predict` and `learn` both loop over these segments, and take each with `step_and_grow`, which
enlarges any buffer that proves too small.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Shaped

from .._common.checks import AnyArray, power_of_two
from .._common.progress import progress_bar
from .._common.types import Index
from .._engine.queue import PADDING, SLACK, Queue
from .._engine.trials import LONG
from .._model.network import Network
from .._model.spikes import Trains, between, pooled
from .._model.status import FULL_BUFFERS, Status, raise_on_failure

SEGMENT = LONG  # ms; the most that float32 runs without drift
_LARGEST_BUFFER = 2**22
_LONGEST_PAUSE = 86_400_000.0  # ms, or a day; a longer time without input is not stepped through
_PATIENCE = 128  # segments without input, in which a network may still come to rest
_HEADROOM = 1.1  # so that a slightly busier segment needs no new program


@runtime_checkable
class HasStatus(Protocol):
    """A pytree that is carried from segment to segment, and says how the last one ended."""

    @property
    def status(self) -> Index: ...


_Carried = TypeVar("_Carried", bound=HasStatus)
_Tree = TypeVar("_Tree")


class Segment(NamedTuple):
    """A piece of a recording. Its spikes are timed from its origin."""

    origin: float  # its start, in ms of the recording's own time
    duration: np.floating  # in ms, and in the network's float type
    inputs: Queue
    desired: Queue


def segments(
    inputs: Trains,
    desired: Trains,
    start: float,
    end: float,
    dtype: DTypeLike,
    is_at_rest: Callable[[], bool] | None,
    progress: str | None,
    skips_start: bool = True,
) -> Iterator[Segment]:
    """Yields the segments of a recording in order. The caller runs each before it takes the next.

    Args:
        inputs: The input trains.
        desired: The desired trains, which may be none.
        start: Where to begin, in ms.
        end: Where to stop, in ms.
        dtype: The float type of the segments' times.
        is_at_rest: Tells whether the network has forgotten all spikes so far. If it has, after a
            segment without spikes, the time until the next spike is skipped, as is any time before
            the first. Without this test, no time is skipped.
        progress: The label of a progress bar, or None for no bar.
        skips_start: If not, the time before the first spike is tested as any other.
    """
    if is_at_rest is not None and skips_start:
        start = max(start, _next_spike(inputs + desired, -np.inf, end))
    origin = start = float(start)
    input_capacity, desired_capacity, idle = 1024, 512, 0
    with progress_bar(progress, max(end - start, 0) / 1000, "s of spikes") as bar:
        while origin < end:
            stop = min(origin + SEGMENT, end)
            if stop == origin:
                raise ValueError(f"a time of {origin:g} ms is too large to resolve: check its unit")
            inputs_now, desired_now = between(inputs, origin, stop), between(desired, origin, stop)
            input_count, desired_count = sum(map(len, inputs_now)), sum(map(len, desired_now))
            input_capacity = _capacity_for(input_count, input_capacity)
            desired_capacity = _capacity_for(desired_count, desired_capacity)
            yield Segment(
                origin,
                duration=np.dtype(dtype).type(stop - origin),
                inputs=_as_queue(inputs_now, origin, input_capacity, dtype),
                desired=_as_queue(desired_now, origin, desired_capacity, dtype),
            )
            idle = 0 if input_count + desired_count else idle + 1  # such segments in a row
            origin = stop
            if idle and is_at_rest is not None and is_at_rest():
                origin = _next_spike(inputs + desired, stop, end)
            elif idle == (1 if is_at_rest is None else _PATIENCE):
                refuse_long_pause(stop, _next_spike(inputs + desired, stop, end))
            bar.update(min((origin - start) / 1000, bar.total) - bar.n)


def refuse_long_pause(start: float, end: float) -> None:
    """Raises if a time without input, in which the network is not at rest, would take too long."""
    if end - start > _LONGEST_PAUSE:
        raise ValueError(
            f"the network stays active without input from {start:g} to {end:g} ms, which is over a "
            "day: check the unit of the times, subtract their start, or give a shorter duration"
        )


def _capacity_for(count: int, capacity: int) -> int:
    """A capacity only grows, and to powers of two, so recordings share their compiled programs."""
    return capacity if count <= capacity else power_of_two(_HEADROOM * count)


def _as_queue(trains: Trains, origin: float, capacity: int, dtype: DTypeLike) -> Queue:
    """The spikes of all trains as one padded queue, timed from `origin`."""
    spike_times, spike_sources = pooled(trains)
    times = np.full(capacity + PADDING, np.inf, dtype)
    sources = np.zeros(capacity + PADDING, np.int32)
    times[: len(spike_times)] = spike_times - origin
    sources[: len(spike_times)] = spike_sources
    # Unlike those of other queues, these fields are NumPy's, which a compiled step takes too.
    return Queue._make((times, sources))


def _next_spike(trains: Trains, earliest: float, end: float) -> float:
    """The time of the first spike from `earliest` on, or `end` if there is none before that."""
    following = (train[np.searchsorted(train, earliest) :] for train in trains)
    return min([end, *(float(train[0]) for train in following if len(train))])


def first_spike(trains: Trains) -> float:
    """The time of the earliest spike, or zero if there is none."""
    return _next_spike(trains, -np.inf, last_spike(trains))


def last_spike(trains: Trains) -> float:
    """The time of the latest spike, or zero if there is none."""
    return max((float(train[-1]) for train in trains if len(train)), default=0.0)


def start_of(trains: Trains) -> float:
    """When a recording likely began: at zero, unless its first spike is earlier or far later."""
    first = first_spike(trains)
    return 0.0 if 0 <= first <= max(0.05 * last_spike(trains), 1000) else first


def all_forgotten(
    queues: Iterable[Queue], network: Network, memory: float, lag: float = 0.0
) -> bool:
    """Whether no spike of these queues, timed from now, still acts or keeps a neuron refractory.

    A spike acts for `memory` ms, and a `lag` makes it count for that much longer.
    """
    refractory_periods = (float(np.max(layer.refractory)) for layer in network.layers)
    oldest = -max(memory, *refractory_periods) - lag - SLACK
    all_times = (np.asarray(queue.times) for queue in queues)
    return all(((times < oldest) | (times == np.inf)).all() for times in all_times)


def guess_max_inputs(inputs: Trains, memory: float) -> int:
    """A first capacity for the input spikes within one memory: 1.5 times their mean number."""
    span = last_spike(inputs) - first_spike(inputs)
    return power_of_two(max(128, 1.5 * sum(map(len, inputs)) * memory / max(span, 1.5 * memory)))


def step_and_grow(
    step: Callable[..., _Carried],
    state: _Carried,
    arguments: tuple[object, ...],
    sizes: dict[str, int],
    at_rest: Callable[[], _Carried],
    refuse_runaway: Callable[[_Carried], None],
) -> _Carried:
    """Runs one segment, again and again with a buffer doubled, until nothing overflows.

    Args:
        step: Called as `step(state, *arguments)`, it gives the state after the segment.
        state: The state before the segment.
        arguments: What else the step needs.
        sizes: The capacity of each buffer, by its name in `FULL_BUFFERS`. It is updated in place.
        at_rest: Gives a blank state with the capacities that `sizes` holds at the time.
        refuse_runaway: Given a state that overflowed, it raises if no buffer would do.
    """
    while True:
        stepped = step(state, *arguments)
        full_buffer = FULL_BUFFERS.get(Status(int(stepped.status)))
        if full_buffer is None or sizes[full_buffer] >= _LARGEST_BUFFER:
            raise_on_failure(stepped.status)
            return stepped
        refuse_runaway(stepped)
        sizes[full_buffer] *= 2
        state = grown(state, at_rest())


def grown(state: _Tree, blank: _Tree) -> _Tree:
    """The state, with buffers as large as those of `blank`."""
    return jax.tree.map(_grown_buffer, state, blank)


def _grown_buffer(
    old: Shaped[AnyArray, "..."], blank: Shaped[Array, "..."]
) -> Shaped[AnyArray, "..."]:
    """Copies a buffer into the end of a blank one, because each has its newest entry last."""
    if old.shape == blank.shape:
        return old
    larger = np.array(blank)
    larger[tuple(slice(-size, None) for size in old.shape)] = old
    return jnp.asarray(larger)

"""Measures the rows that `jaxspike bench` prints.

Some rows are times, which depend on the machine. The others count the *turns* that the loops of a
GPU's program take (`_xla/turns.py`), which can be done on any device.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._common.progress import progress_bar
from .._model.status import raise_on_failure
from .._xla.platforms import on_cpu
from .._xla.turns import loop_turns
from ..experiments import reproduce
from . import trials, workloads

_FEW, _MANY = 64, 1024  # pairs
_ROUNDS = 5

LABELS = {
    "state_form_over_grid": "LIF 700-256-20, gradient of 32 trials, time over the grid's",
    "large_batch_over_grid": f"the same for {_MANY:,} trials",
    "wide_layer_over_grid": "the same for 32 trials and 1,024 hidden neurons",
    "many_delays_over_grid": "the same for 32 trials and a delay on each input synapse",
    "window_form_over_grid": "custom kernel 30-16-20, 32 trials, time over the grid's",
    "first_call_seconds": "first call of learn, 5-5-1, in s",
    "turns_an_update": f"GPU loop turns an update, {_FEW} pairs",
    "turns_a_ms": f"GPU loop turns a simulated ms of the gradient, {_FEW} pairs",
    "update_turns_growth": f"turns an update, {_MANY:,} pairs over {_FEW}",
    "gradient_turns_growth": f"turns a simulated ms, {_MANY:,} pairs over {_FEW}",
    "step_updates_per_second": f"updates a second, vmap of OnlineRule.step, {_MANY:,} pairs",
    "gradients_per_second": f"gradients of 2 s a second, {_MANY:,} pairs",
    "updates_per_second": "updates a second, experiment 2b on all devices",
    "time_for_ten_times_the_width": "time of learn, 100 hidden neurons over 10",
}


class Turns(NamedTuple):
    """The loop turns that a whole batch takes."""

    per_update: float  # of the online rule, over the updates of the average pair
    per_ms: float  # of the gradient, over the simulated time


def measure(seed: int = 0) -> dict[str, float]:
    """A number for each of the `LABELS`. A CPU skips three variants of the LIF network."""
    numbers = {}
    with progress_bar("measuring", len(LABELS) - 3 * on_cpu(), "rows") as bar:
        for name, value in _rows(seed):
            numbers[name] = float(value)
            bar.update()
    return numbers


def turns(batch: workloads.Batch) -> Turns:
    """Counts the loop turns of the online rule and of the gradient, as a GPU would take them."""
    state, step_turns = loop_turns(workloads.online_step, batch)
    raise_on_failure(state.status)
    _, gradient_turns = loop_turns(workloads.gradient, batch)
    return Turns(step_turns / float(state.updates.mean()), gradient_turns / workloads.DURATION)


def _rows(seed: int) -> Iterator[tuple[str, float]]:
    """Each row's name and value, as soon as it is measured."""
    # This comes first, while nothing is compiled yet.
    yield "first_call_seconds", _seconds(workloads.first_learning)

    base = trials.speech(seed=seed)
    yield "state_form_over_grid", _over_the_grid(base)
    if not on_cpu():
        yield "large_batch_over_grid", _over_the_grid(trials.speech(_MANY, seed=seed))
        yield "wide_layer_over_grid", _over_the_grid(trials.speech(hidden=1024, seed=seed))
        delays = np.random.default_rng(seed).uniform(0, 30, base.inward.shape)
        yield "many_delays_over_grid", _over_the_grid(base._replace(delays=delays))
    yield "window_form_over_grid", _over_the_grid(trials.custom_kernel(30, 16, seed=seed))

    batch = workloads.Batch.draw(_MANY, seed)
    few = turns(jax.tree.map(lambda leaf: leaf[:_FEW], batch))
    yield "turns_an_update", few.per_update
    yield "turns_a_ms", few.per_ms
    many = turns(batch)
    yield "update_turns_growth", many.per_update / few.per_update
    yield "gradient_turns_growth", many.per_ms / few.per_ms

    batch = jax.device_put(batch)
    step = partial(jax.jit(workloads.online_step), batch)
    gradient = partial(jax.jit(workloads.gradient), batch)
    step_seconds, gradient_seconds = np.median(_time_alternately(step, gradient), axis=0)
    yield "step_updates_per_second", step().updates.sum() / step_seconds
    yield "gradients_per_second", _MANY / gradient_seconds

    pairs, updates = (32, 10_000) if on_cpu() else (4096, 1000)
    report = reproduce(
        "2b", pairs=jax.device_count() * pairs, updates=updates, seed=seed, progress=False
    )
    yield "updates_per_second", report.numbers["updates_per_second"]

    narrow, wide = workloads.wide_learning(hidden=10), workloads.wide_learning(hidden=100)
    yield "time_for_ten_times_the_width", _time_over(wide, narrow)


def _over_the_grid(work: trials.Trials) -> float:
    return _time_over(trials.gradient(work), trials.gradient_on_a_grid(work))


def _time_over(first: Callable[[], object], second: Callable[[], object]) -> float:
    return float(np.median(np.divide(*_time_alternately(first, second).T)))


def _time_alternately(
    first: Callable[[], object], second: Callable[[], object]
) -> Float[np.ndarray, "rounds 2"]:
    """The seconds of each function in each round, after a first round that compiles.

    They alternate, so that a change in the machine's load reaches both alike.
    """
    return np.array([[_seconds(first), _seconds(second)] for _ in range(_ROUNDS + 1)])[1:]


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start

"""The figures of `jaxspike bench`."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from .._common.progress import progress_bar
from .._model.status import raise_on_failure
from .._xla.cpu import on_cpu
from .._xla.turns import loop_turns
from ..experiments import reproduce
from . import workloads

_FEW, _MANY = 64, 1024  # pairs
_ROUNDS = 5

LABELS = {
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


def measure(seed: int = 0) -> dict[str, float]:
    """A number for each of the `LABELS`."""
    numbers = {}
    with progress_bar("measuring", len(LABELS), "rows") as bar:
        for name, value in _rows(seed):
            numbers[name] = float(value)
            bar.update()
    return numbers


def turns(batch: workloads.Batch) -> tuple[float, float]:
    """For each update of the average pair, and for each ms of the gradient."""
    state, of_step = loop_turns(workloads.online_step, batch)
    raise_on_failure(state.status)
    _, of_gradient = loop_turns(workloads.gradient, batch)
    return of_step / float(state.updates.mean()), of_gradient / workloads.DURATION


def _rows(seed: int) -> Iterator[tuple[str, Any]]:
    yield "first_call_seconds", _seconds(workloads.first_learning)

    batch = workloads.Batch.draw(_MANY, seed)
    few = turns(jax.tree.map(lambda x: x[:_FEW], batch))
    yield from zip(("turns_an_update", "turns_a_ms"), few)
    yield from zip(("update_turns_growth", "gradient_turns_growth"), np.divide(turns(batch), few))

    batch = jax.device_put(batch)
    step, gradient = (
        partial(jax.jit(x), batch) for x in (workloads.online_step, workloads.gradient)
    )
    of_step, of_gradient = np.median(_in_turn(step, gradient), 0)
    yield "step_updates_per_second", step().updates.sum() / of_step
    yield "gradients_per_second", _MANY / of_gradient

    pairs = jax.device_count() * (32 if on_cpu() else 4096)
    report = reproduce("2b", pairs=pairs, seed=seed, progress=False)
    yield "updates_per_second", report.numbers["updates_per_second"]

    narrow, wide = _in_turn(*map(workloads.wide_learning, (10, 100))).T
    yield "time_for_ten_times_the_width", np.median(wide / narrow)


def _in_turn(*works: Callable[[], Any]) -> np.ndarray:
    """Seconds, as `[rounds, works]`, after a first round that compiles."""
    return np.array([[_seconds(work) for work in works] for _ in range(_ROUNDS + 1)])[1:]


def _seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start

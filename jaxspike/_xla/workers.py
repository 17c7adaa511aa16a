"""Hands independent tasks to devices as they become free, so that none waits for another."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from queue import SimpleQueue
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from .platforms import on_cpu

Task = TypeVar("Task")
Result = TypeVar("Result")


class Worker(NamedTuple):
    number: int
    devices: tuple[jax.Device, ...]


def workers() -> list[Worker]:
    """One for each device. Several hosts must run one program together, so they make one worker."""
    if jax.process_count() > 1:
        return [Worker(0, tuple(jax.devices()))]
    # A CPU device runs the calls of several threads at once, and so compiles only once.
    devices = jax.devices("cpu")[:1] * jax.device_count("cpu") if on_cpu() else jax.devices()
    return [Worker(number, (device,)) for number, device in enumerate(devices)]


@contextmanager
def results_of(
    work: Callable[[Worker, Task], Result], tasks: Iterable[Task]
) -> Iterator[Iterator[Result]]:
    """Runs `work` on every task, and gives the results in the order of the tasks.

    Tasks that have not begun when the `with` block ends are cancelled.
    """
    free: SimpleQueue[Worker] = SimpleQueue()
    for worker in workers():
        free.put(worker)
    is_x64 = jnp.result_type(float) == jnp.float64

    def run(task: Task) -> Result:
        worker = free.get()
        try:
            with jax.enable_x64(is_x64):  # each thread has its own setting
                return work(worker, task)
        finally:
            free.put(worker)

    pool = ThreadPoolExecutor(free.qsize())
    try:
        yield pool.map(run, tasks)
    finally:
        pool.shutdown(cancel_futures=True)

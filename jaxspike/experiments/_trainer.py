"""Trains pairs on whichever worker is free."""

import threading
import time
from functools import partial
from typing import Any

import jax
import numpy as np

from .._model.status import FULL_BUFFERS
from .._xla.cpu import on_cpu, tuned_jit
from .._xla.sharding import sharded_vmap
from .._xla.workers import Worker, workers
from ._pair import Protocol, Trained, train_pair

_ROOMS = (64, 256, 1024)


def write_rows(whole: Trained, places: np.ndarray, part: Trained) -> None:
    for rows, new in zip(jax.tree.leaves(whole), jax.tree.leaves(part)):
        rows[places] = new


def _task_size(count: int) -> int:
    """A core takes one pair after another anyway, and an accelerator as many as it can."""
    each_device = 1 if on_cpu() else min(16384, -(-count // jax.device_count()))
    return each_device * len(workers()[0].devices)


class Trainer:
    """Trains some of the pairs on one worker, and keeps count of the time that takes."""

    def __init__(self, protocol: Protocol, pairs: tuple, count: int) -> None:
        self.protocol, self.pairs, self.size = protocol, pairs, _task_size(count)
        self._busy = [0.0] * len(workers())
        self._compiled: set[tuple] = set()
        self._compiling = threading.Lock()

    @property
    def seconds(self) -> float:
        return max(self._busy)

    def train(self, worker: Worker, chosen: np.ndarray) -> Trained:
        """Those that fill a buffer are trained again, with more room."""
        trained = self._within(_ROOMS[0], worker, chosen)
        for room in _ROOMS[1:]:
            full = np.flatnonzero(np.isin(trained.status, list(FULL_BUFFERS)))
            if len(full):
                write_rows(trained, full, self._within(room, worker, chosen[full]))
        return trained

    def _within(self, room: int, worker: Worker, chosen: np.ndarray) -> Trained:
        batch = jax.tree.map(lambda x: x[np.resize(chosen, self.size)], self.pairs)
        if len(worker.devices) == 1:
            batch = jax.device_put(batch, worker.devices[0])
        run = partial(_train, self.protocol, room, worker.devices, *batch)
        if (room, worker.devices) not in self._compiled:
            with self._compiling:
                jax.block_until_ready(run(np.zeros(self.size, bool)))
            self._compiled.add((room, worker.devices))
        start = time.perf_counter()
        results = jax.device_get(run(np.arange(self.size) < len(chosen)))
        self._busy[worker.number] += time.perf_counter() - start
        return jax.tree.map(lambda x: np.array(x[: len(chosen)]), results)


def _train_batch(protocol: Protocol, room: int, devices: tuple, *batch: Any) -> Trained:
    return sharded_vmap(partial(train_pair, protocol, room), devices=devices)(*batch)


_train = tuned_jit(_train_batch, static_argnums=(0, 1, 2))

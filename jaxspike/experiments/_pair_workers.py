"""Runs the loop of `_pair_loop.py` for a batch of pairs, on whichever worker is free.

A *worker* is a thread with its devices (`_xla/workers.py`). On a CPU every batch has the same
size, so that one compiled program serves them all.
"""

import threading
import time
from functools import partial

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from .._model.status import FULL_BUFFERS
from .._xla.cpu import tuned_jit
from .._xla.platforms import on_cpu
from .._xla.sharding import sharded_vmap
from .._xla.workers import Worker, workers
from ._pair_loop import SeededPair, Trained, Training, train_pair

_CAPACITIES = (64, 256, 1024)  # the values of `max_recent` that are tried in turn

_Indices = Int[np.ndarray, " pairs"]


class Trainer:
    """Trains batches of pairs for all workers, and keeps count of the time that takes."""

    def __init__(self, training: Training, pairs: SeededPair) -> None:
        self.training, self.pairs = training, pairs
        self.batch_size = _batch_size(len(pairs.seed))
        self._seconds_by_worker = [0.0] * len(workers())
        self._compiled: set[tuple[int, int, tuple[jax.Device, ...]]] = set()
        self._compiling = threading.Lock()

    @property
    def seconds(self) -> float:
        """For how long the busiest worker has trained, without compilation."""
        return max(self._seconds_by_worker)

    def train(self, worker: Worker, indices: _Indices) -> Trained:
        """Trains these pairs. Any that fill a buffer are trained again, with larger ones."""
        smallest, *larger = _CAPACITIES
        trained = self._train_with(smallest, worker, indices)
        for max_recent in larger:
            full = np.flatnonzero(np.isin(trained.status, list(FULL_BUFFERS)))
            if len(full):
                write_rows(trained, full, self._train_with(max_recent, worker, indices[full]))
        return trained

    def _train_with(self, max_recent: int, worker: Worker, indices: _Indices) -> Trained:
        """One attempt with one capacity. Pairs that are not wanted fill the batch up."""
        size = _batch_size(len(indices))
        rows = np.resize(indices, size)
        batch = jax.tree.map(lambda leaf: leaf[rows], self.pairs)
        if len(worker.devices) == 1:
            batch = jax.device_put(batch, worker.devices[0])
        run = partial(_train_batch, self.training, max_recent, worker.devices, batch)
        if (max_recent, size, worker.devices) not in self._compiled:
            # A run in which no pair is wanted only compiles, which keeps that out of `seconds`.
            with self._compiling:
                jax.block_until_ready(run(np.zeros(size, bool)))
            self._compiled.add((max_recent, size, worker.devices))
        start = time.perf_counter()
        results = jax.device_get(run(np.arange(size) < len(indices)))
        self._seconds_by_worker[worker.number] += time.perf_counter() - start
        return jax.tree.map(lambda leaf: np.array(leaf[: len(indices)]), results)


def write_rows(whole: Trained, rows: _Indices, part: Trained) -> None:
    """Copies the results in `part` to these `rows` of `whole`, whose NumPy arrays it changes."""
    for array, new in zip(jax.tree.leaves(whole), jax.tree.leaves(part)):
        array[rows] = new


def _batch_size(pairs: int) -> int:
    """One pair a CPU core, which takes them in turn anyway; as many as fit an accelerator."""
    per_device = 1 if on_cpu() else min(16384, -(-pairs // jax.device_count()))
    return per_device * len(workers()[0].devices)


@partial(tuned_jit, static_argnums=(0, 1, 2))
def _train_batch(
    training: Training,
    max_recent: int,
    devices: tuple[jax.Device, ...],
    batch: SeededPair,
    is_wanted: Bool[Array, " pairs"],
) -> Trained:
    train_all = sharded_vmap(partial(train_pair, training, max_recent), devices=devices)
    return train_all(batch, is_wanted)

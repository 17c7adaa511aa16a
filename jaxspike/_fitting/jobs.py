"""Runs a step of the fit for every target, in threads, and keeps each result in a checkpoint.

Targets are independent of each other, and NumPy and XLA release the interpreter's lock.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from .._common.cores import usable_cores
from .._common.progress import progress_bar
from .._io.checkpoint import Checkpoint
from .._xla.host import on_host
from .dataset import Dataset
from .likelihood.cell_data import CellData

Result = TypeVar("Result")

_MOST_THREADS = 4  # each holds one cell's grid in memory


class Jobs(NamedTuple):
    """The threads of one call of `fit`, and the options that all its steps share."""

    pool: ThreadPoolExecutor
    seed: int
    checkpoints: Path | None
    progress: bool

    def start(
        self,
        step: str,
        compute: Callable[[int, CellData, np.random.Generator], Result],
        dataset: Dataset,
        *,
        template: Result,
        setting: float | None = None,
    ) -> Callable[[], list[Result]]:
        """Starts a step in the background.

        Args:
            step: Names the progress bar and the checkpoints, and is part of the random seed. So
                another name gives other results.
            compute: Is called with each target's index, its data, and a random generator.
            dataset: The targets.
            template: Any pytree with the structure of a result. A checkpoint stores only the
                leaves, so the names of a result's fields are part of the stored format.
            setting: A number that the result depends on, beside the data and the seed. A
                checkpoint that was made with another is refused.

        Returns:
            A function that waits, and gives the result for each target.
        """

        @on_host
        def run_target(index: int, data: CellData) -> Result:
            identity = data.inputs, data.spikes, data.observed.spans, self.seed, setting
            checkpoint = Checkpoint(self.checkpoint_path(f"{step}-{index}"), *identity)
            result = checkpoint.restore(template)
            if result is template:
                result = compute(index, data, np.random.default_rng([self.seed, *step.encode()]))
                checkpoint.store(result)
            return result

        futures = [
            self.pool.submit(run_target, index, data)
            for index, data in enumerate(dataset.by_target())
        ]

        def wait() -> list[Result]:
            with progress_bar(step if self.progress else None, len(futures), "cells") as bar:
                for future in futures:
                    future.result()
                    bar.update()
            return [future.result() for future in futures]

        return wait

    def checkpoint_path(self, name: str) -> Path | None:
        return None if self.checkpoints is None else self.checkpoints / f"{name}.npz"


@contextmanager
def open_jobs(seed: int, checkpoints: str | os.PathLike | None, progress: bool) -> Iterator[Jobs]:
    """Provides the threads. After an error, jobs that have not begun are dropped."""
    pool = ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
    try:
        yield Jobs(pool, seed, None if checkpoints is None else Path(checkpoints), progress)
    finally:
        pool.shutdown(cancel_futures=True)

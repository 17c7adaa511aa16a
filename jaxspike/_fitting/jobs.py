"""Work that is done for each target by itself, in threads."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._common.cores import usable_cores
from .._common.progress import progress_bar
from .._io.checkpoint import Checkpoint
from .data import Data
from .likelihood.task import Task

Result = TypeVar("Result")

_MOST_THREADS = 4  # each holds one cell's grid in memory


class Jobs(NamedTuple):
    """Runs a step of the fit on each target, side by side. A checkpoint keeps each result."""

    pool: ThreadPoolExecutor
    seed: int
    checkpoints: Path | None
    progress: bool

    def start(
        self,
        step: str,
        compute: Callable[[int, Task, np.random.Generator], Result],
        blank: Result,
        data: Data,
        *settings: Any,
    ) -> Callable[[], list[Result]]:
        """Gives a function that waits for the results. `blank` has the structure of one."""

        def of_target(index: int, task: Task) -> Result:
            identity = task.inputs, task.spikes, task.observed.spans, self.seed, settings
            saved = Checkpoint(self.checkpoint(f"{step}-{index}"), *identity)
            if (result := saved.restore(blank)) is blank:
                rng = np.random.default_rng([self.seed, *step.encode()])
                saved.store(result := compute(index, task, rng))
            return result

        def wait(futures: list[Future]) -> list[Result]:
            with progress_bar(step if self.progress else None, len(futures), "cells") as bar:
                for future in futures:
                    future.result()
                    bar.update()
            return [future.result() for future in futures]

        futures = [self.pool.submit(of_target, *x) for x in enumerate(data.tasks())]
        return lambda: wait(futures)

    def checkpoint(self, name: str) -> Path | None:
        return None if self.checkpoints is None else self.checkpoints / f"{name}.npz"


@contextmanager
def open_jobs(seed: int, checkpoints: str | os.PathLike | None, progress: bool) -> Iterator[Jobs]:
    pool = ThreadPoolExecutor(min(usable_cores(), _MOST_THREADS))
    try:
        yield Jobs(pool, seed, None if checkpoints is None else Path(checkpoints), progress)
    finally:
        pool.shutdown(cancel_futures=True)

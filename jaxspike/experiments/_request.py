"""What an experiment is given: its sizes, its seed, and the means to train and to report.

An experiment is a function from a `Request` to a `Report`. It calls `draw` for its pairs, `train`
or `measure` for the long work, and `report` or `describe` for the result.
"""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
import optax
from jaxtyping import Float

from .._io.checkpoint import Checkpoint
from .._io.report import Report
from .._io.write import write_atomically
from .._training.online.capped_step import capped_step
from .._training.online.rule import OnlineRule
from .._version import __version__
from ._networks import Pair
from ._train_pairs import Pairs, train_pairs

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure

# Draws one pair from a generator and a quantile; see `Request.draw`.
PairMaker = Callable[[np.random.Generator, float], Pair]


@dataclasses.dataclass(frozen=True)
class Request:
    """One run of one experiment.

    Attributes:
        name: The experiment's name, which is also the stem of its files.
        pairs: How many pairs to train.
        updates: How many updates each pair gets.
        seed: The seed of the networks and of their inputs.
        checkpoints: A folder for trainings that are under way, so that a stopped run can go on.
        progress: Whether to show progress bars.
        finished: A folder for trainings that are complete, so that a later run can use them again,
            as `4` does those of `3`. Their names hold the seed and the sizes, so runs with any
            settings can share it.
        reuse: Whether to use what is in `finished`. Otherwise it is done again, and replaced.
    """

    name: str
    pairs: int
    updates: int
    seed: int
    checkpoints: Path | None
    progress: bool
    finished: Path | None
    reuse: bool

    def draw(self, make_pair: PairMaker, count: int | None = None) -> list[Pair]:
        """Draws `count` pairs, or as many as were requested.

        Each gets a generator of its own, and a *quantile*. The quantiles are evenly spaced between
        0 and 1, so that an experiment can cover a range of initial disparities.
        """
        count = count or self.pairs
        return [
            make_pair(np.random.default_rng([self.seed, index]), (index + 0.5) / count)
            for index in range(count)
        ]

    def decaying_rule(self, cap: float, final_share: float) -> OnlineRule:
        """The paper's rule, with a step that falls steadily to `final_share` of its size."""
        schedule = optax.linear_schedule(1.0, final_share, self.updates)
        return OnlineRule(capped_step(cap, schedule=schedule))

    def train(
        self,
        pairs: Sequence[Pair],
        rule: OnlineRule,
        suffix: str = "",
        *,
        rate: float = 10.0,
        sinusoidal: bool = True,
    ) -> Pairs:
        """Calls `train_pairs`, unless an earlier run has finished the same training.

        If an experiment trains several times, `suffix` tells their files apart.
        """

        def train_with(checkpoint: Path | None) -> Pairs:
            return train_pairs(
                [pair.witness for pair in pairs],
                [pair.learner for pair in pairs],
                self.updates,
                rule,
                rate=rate,
                sinusoidal=sinusoidal,
                seed=self.seed,
                checkpoint=checkpoint,
                progress=self.progress,
            )

        # A finished training is a checkpoint with no pair left to train.
        finished = self._finished_file(suffix, len(pairs))
        if self.reuse and finished is not None and finished.exists():
            with suppress(ValueError):  # it is damaged, or from a release with other settings
                return train_with(finished)
        folder = self.checkpoints
        checkpoint = None if folder is None else folder / f"{self.name}{suffix}.npz"
        result = train_with(checkpoint)
        if finished is not None and checkpoint is not None and not jax.process_index():
            write_atomically(finished, checkpoint.read_bytes())
        return result

    def measure(self, compute: Callable[[], Float[np.ndarray, "..."]]) -> Float[np.ndarray, "..."]:
        """Does long work other than `train`, unless an earlier run left its result."""
        saved = Checkpoint(self._finished_file("-figures", self.pairs), np.array(__version__))
        with suppress(ValueError):  # it is damaged, or from another release
            if self.reuse and (earlier := saved.restore(np.empty(0))).size:
                return earlier
        result = compute()
        saved.store(result)
        return result

    def _finished_file(self, suffix: str, pairs: int) -> Path | None:
        name = f"{self.name}{suffix}_seed{self.seed}_{pairs}x{self.updates}.npz"
        return None if self.finished is None else self.finished / name

    def report(
        self, result: Pairs, paper: str, figure: "Figure", details: str = "", **numbers: object
    ) -> Report:
        """Calls `describe` with the usual counts of a training, which `details` follow."""
        pairs = len(result.updates)
        improved, converged = int(result.improved.sum()), int(result.converged.sum())
        return self.describe(
            f"{improved} of {pairs} improved and {converged} converged{details}",
            paper,
            figure,
            pairs=pairs,
            improved=improved,
            converged=converged,
            updates=self.updates,
            stopped_short=int((result.updates < self.updates).sum()),
            updates_per_second=result.updates.sum() / result.seconds,
            median_initial_mape=np.median(result.mape[:, 0]),
            median_final_mape=np.median(result.mape[:, -1]),
            **numbers,
        )

    def describe(self, summary: str, paper: str, figure: "Figure", **numbers: object) -> Report:
        """The report of this run. `summary` is our result in words, and `paper` is the paper's."""
        # Every experiment's JSON has these keys, if only with null.
        blank = dict.fromkeys(("pairs", "improved", "converged", "updates_per_second"))
        numbers = {"name": self.name, "seed": self.seed, "paper": paper, **blank, **numbers}
        return Report(self.name, numbers, f"{self.name}: {summary}\n  paper: {paper}", figure)

"""What the paper's experiments have in common."""

import dataclasses
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from .._io.checkpoint import Checkpoint
from .._io.report import Report
from .._io.write import write_atomically
from .._model.network import Network, weights_of, with_weights
from .._running.predict import predict
from .._training.online.rule import OnlineRule
from .._training.online.steps import capped_step
from .._version import __version__
from ..kernels import MacGregor
from ._pairs import CONVERGED, Pairs, train_pairs
from ._protocol import poisson

# alpha, beta, tau, and the sign of the weight
EXCITATORY, NMDA = (1.5, 1.0, 20.0, 1), (1.5, 5.0, 80.0, 1)
INHIBITORY, GABA_B = (1.2, 1.0, 10.0, -1), (1.2, 50.0, 100.0, -1)

_SAMPLE = 100_000.0  # ms of input, on which a rate is measured

Pair = tuple[Network, Network]  # a witness and its learner


@dataclasses.dataclass(frozen=True)
class Request:
    """One run of one experiment."""

    name: str
    pairs: int
    updates: int
    seed: int
    checkpoints: Path | None
    progress: bool
    finished: Path | None  # keeps whole trainings for later runs, whatever their settings

    def draw(
        self, make: Callable[[np.random.Generator, float], Pair], count: int = 0
    ) -> list[Pair]:
        """Pairs that each have their own seed, and an even share of the way from 0 to 1."""
        count = count or self.pairs
        return [
            make(np.random.default_rng([self.seed, i]), (i + 0.5) / count) for i in range(count)
        ]

    def train(
        self, pairs: Sequence[Pair], rule: OnlineRule, part: str = "", **inputs: Any
    ) -> Pairs:
        file = None if self.checkpoints is None else self.checkpoints / f"{self.name}{part}.npz"

        def train(checkpoint: Path | None) -> Pairs:
            options: Any = {"seed": self.seed, "checkpoint": checkpoint, "progress": self.progress}
            witnesses, learners = zip(*pairs)
            return train_pairs(witnesses, learners, self.updates, rule, **options | inputs)

        kept = self._kept(part, len(pairs))
        if kept is not None and kept.exists():
            with suppress(ValueError):  # it is damaged, or from a release with other settings
                return train(kept)
        result = train(file)
        if kept is not None and file is not None and not jax.process_index():
            write_atomically(kept, file.read_bytes())
        return result

    def measure(self, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The figures of an experiment that does not `train`, unless an earlier run left them."""
        saved = Checkpoint(self._kept("-figures", self.pairs), np.array(__version__))
        with suppress(ValueError):
            if (earlier := saved.restore(np.empty(0))).size:
                return earlier
        saved.store(figures := compute())
        return figures

    def _kept(self, part: str, pairs: int) -> Path | None:
        name = f"{self.name}{part}_seed{self.seed}_{pairs}x{self.updates}.npz"
        return None if self.finished is None else self.finished / name

    def report(
        self, result: Pairs, paper: str, figure: Any, more: str = "", **numbers: Any
    ) -> Report:
        counts = {"pairs": len(result.updates)}
        counts |= {name: int(getattr(result, name).sum()) for name in ("improved", "converged")}
        measured = counts | {
            "updates": self.updates,
            "stopped_short": int((result.updates < self.updates).sum()),
            "updates_per_second": result.updates.sum() / result.seconds,
            "median_initial_mape": np.median(result.mape[:, 0]),
            "median_final_mape": np.median(result.mape[:, -1]),
        }
        summary = "{improved} of {pairs} improved and {converged} converged".format(**counts)
        return self.describe(summary + more, paper, figure, **measured, **numbers)

    def describe(self, summary: str, paper: str, figure: Any, **numbers: Any) -> Report:
        blank = dict.fromkeys(("pairs", "improved", "converged", "updates_per_second"))
        numbers = {"name": self.name, "seed": self.seed, "paper": paper} | blank | numbers
        return Report(self.name, numbers, f"{self.name}: {summary}\n  paper: {paper}", figure)


def decaying(cap: float, share: float, updates: int, **options: Any) -> OnlineRule:
    """The paper's rule, with a step that falls steadily to a `share` of itself."""
    return OnlineRule(
        capped_step(cap, schedule=optax.linear_schedule(1.0, share, updates)), **options
    )


def synapses(kinds: Sequence[tuple]) -> tuple[MacGregor, np.ndarray]:
    """The kernel and the signs for inputs of these kinds."""
    *constants, signs = np.array(kinds).T
    return MacGregor(*constants), signs


def disturbed(witness: Network, rng: np.random.Generator, disparity: float) -> Network:
    """Each weight times `1 + U[-2 disparity, 2 disparity]`, but at least a twentieth of itself."""

    def disturb(weights: Any) -> np.ndarray:
        factors = 1 + rng.uniform(-2, 2, weights.shape) * disparity
        return (np.asarray(weights) * np.maximum(factors, 0.05)).astype(weights.dtype)

    return with_weights(witness, jax.tree.map(disturb, weights_of(witness)))


def firing_rates(network: Network, peak: float = 10.0) -> np.ndarray:
    """Each layer's mean rate in Hz, on sinusoidal input with this `peak`."""
    inputs = poisson(network.layers[0].weights.shape[1], _SAMPLE, peak, sinusoidal=True)
    layers = (predict(network, inputs, layer=x) for x in range(len(network.layers)))
    return np.array([np.mean([len(x) for x in trains]) for trains in layers]) * 1000 / _SAMPLE


def draw_curves(ax: Any, curves: np.ndarray, updates: int, title: str, **style: Any) -> None:
    """One line of MAPE against updates for each row of `curves`."""
    ax.plot(np.linspace(0, updates / 1000, curves.shape[1]), curves.T, **{"linewidth": 0.8} | style)
    ax.axhline(CONVERGED, color="k", linestyle=":", linewidth=0.8)
    ax.set(xlabel="updates (thousands)", ylabel="MAPE", title=title, ylim=(0, None))

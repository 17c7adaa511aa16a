"""Trains many witness-learner pairs on all devices."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._common.checks import require_count
from .._common.progress import progress_bar
from .._common.times import positive_rate
from .._io.checkpoint import Checkpoint
from .._model.forgetting import warn_if_forgetful
from .._model.network import Network, weights_of, with_weights
from .._model.status import Status, raise_on_failure
from .._model.usable import usable
from .._training import fingerprints
from .._training.online.rule import OnlineRule
from .._xla.workers import results_of
from ._pair import SNAPSHOTS, Protocol, Trained
from ._protocol import mape_by_neuron
from ._trainer import Trainer, write_rows

CONVERGED = 0.05  # MAPE
_BLOCK = 2_000_000  # updates on each CPU core between two checkpoints


@dataclasses.dataclass(frozen=True)
class Pairs:
    """The result of `train_pairs`.

    Attributes:
        learners: The trained learners, as one batch.
        mape_by_neuron: `[pairs, 51, neurons]`: at the start, and after each 2% of the updates.
        updates: For each pair. One that hardly fires is stopped short.
        seconds: The time taken, without compilation.
    """

    learners: Network
    mape_by_neuron: np.ndarray
    updates: np.ndarray
    seconds: float

    @property
    def mape(self) -> np.ndarray:
        """`[pairs, 51]`."""
        return self.mape_by_neuron.mean(-1)

    @property
    def improved(self) -> np.ndarray:
        """For each pair, whether its MAPE fell."""
        return self.mape[:, -1] < self.mape[:, 0]

    @property
    def converged(self) -> np.ndarray:
        """For each pair, whether its MAPE ended under 5%."""
        return self.mape[:, -1] < CONVERGED

    def __repr__(self) -> str:
        counts = len(self.updates), self.improved.sum(), self.converged.sum()
        return "Pairs({} pairs: {} improved, {} converged)".format(*counts)


def train_pairs(
    witnesses: Sequence[Network],
    learners: Sequence[Network],
    updates: int,
    rule: OnlineRule | None = None,
    *,
    rate: float = 10.0,
    sinusoidal: bool = True,
    seed: int = 0,
    checkpoint: str | os.PathLike | None = None,
    progress: bool = True,
) -> Pairs:
    """Trains each learner online on its witness's spikes, each pair on its own Poisson input.

    A device takes the next pairs as soon as it is free. The result does not depend on their number.

    Args:
        witnesses: Networks of one shape.
        learners: One for each witness, of the same shape.
        updates: For each pair.
        rule: The paper's by default.
        rate: Of each input, in Hz; the peak if `sinusoidal`. See `poisson`.
        sinusoidal: Whether the rate swings between zero and its peak.
        seed: For the inputs.
        checkpoint: A file that keeps the finished pairs. The same call goes on from there.
        progress: Whether to show a progress bar.
    """
    count = len(witnesses)
    if not count or len(learners) != count:
        raise ValueError(f"there are {count} witnesses and {len(learners)} learners")
    witnesses, learners = [usable(x) for x in witnesses], [usable(x) for x in learners]
    warn_if_forgetful(witnesses[0])
    if sinusoidal and witnesses[0].layers[0].weights.shape[1] < 2:
        raise ValueError("sinusoidal input needs two channels or more")
    sizes = require_count(updates, "updates"), positive_rate(rate, "rate")
    protocol = Protocol(rule or OnlineRule(), *sizes, sinusoidal)
    witness, learner = _stack(witnesses), _stack(learners)
    seeds = np.array([np.random.SeedSequence([seed, i]).generate_state(2) for i in range(count)])
    pairs = witness, learner, seeds

    def settings() -> dict[str, Any]:
        of_witness = {f"witness {x}": y for x, y in fingerprints.of_network(witnesses[0]).items()}
        of_rule = fingerprints.of_rule(protocol.rule._settings(learners[0]), learners[0])
        return of_witness | fingerprints.of_network(learners[0]) | of_rule

    saved = Checkpoint(checkpoint, protocol[1:], pairs, settings=settings)
    done, earlier, trained = saved.restore((0, 0.0, _untrained(learner)))
    trainer, stored = Trainer(protocol, pairs, count), done
    tasks = [np.arange(x, min(x + trainer.size, count)) for x in range(done, count, trainer.size)]
    between_checkpoints = jax.device_count() * max(_BLOCK // updates, 1)
    with (
        progress_bar("training" if progress else None, count, "pairs", done) as bar,
        results_of(trainer.train, tasks) as results,
    ):
        for chosen, result in zip(tasks, results):
            raise_on_failure(result.status)
            write_rows(trained, chosen, result)
            bar.update(len(chosen))
            done += len(chosen)
            if done == count or done >= stored + between_checkpoints:
                saved.store((done, earlier + trainer.seconds, trained))
                stored = done

    by_time = with_weights(learner, trained.weights)
    errors = mape_by_neuron(by_time, jax.tree.map(lambda x: x[:, None], witness))
    final = with_weights(learner, jax.tree.map(lambda x: x[:, -1], trained.weights))
    return Pairs(final, errors, trained.updates, float(earlier + trainer.seconds))


def _stack(networks: Sequence[Network]) -> Network:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *networks)


def _untrained(learner: Network) -> Trained:
    weights = jax.tree.map(lambda x: np.repeat(x[:, None], SNAPSHOTS + 1, 1), weights_of(learner))
    zeros = np.zeros((2, len(weights[0][0])), np.int32)
    return Trained(weights, zeros[0], zeros[1] + Status.OK)

"""Trains many witness-learner pairs on all devices.

This file checks the arguments, hands out the pairs and keeps the checkpoint. `_pair_workers.py`
runs a batch of pairs on a device, and `_pair_loop.py` is the loop for one pair.
"""

import dataclasses
import os
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._common.checks import power_of_two, require_count
from .._common.progress import progress_bar
from .._common.times import positive_rate
from .._io.checkpoint import Checkpoint
from .._model.checked_network import checked_for_rule
from .._model.memory import PAPERS_MEMORY, kept_for
from .._model.network import Network, weights_of, with_weights
from .._model.status import Status, raise_on_failure
from .._training import fingerprints
from .._training.online.rule import OnlineRule
from .._xla.workers import results_of
from ._pair_loop import SNAPSHOTS, SeededPair, Trained, Training
from ._pair_workers import Trainer, write_rows
from ._protocol import mape_by_neuron

CONVERGED = 0.05  # the MAPE under which a pair has converged
_CHECKPOINT_UPDATES = 2_000_000  # on each device between two checkpoints


@dataclasses.dataclass(frozen=True)
class Pairs:
    """The result of `train_pairs`.

    Attributes:
        learners: The trained learners, as one batch.
        mape_by_neuron: `[pairs, 51, neurons]`: at the start, and after each 2% of the updates.
        updates: How many updates each pair made. One that hardly fires is stopped short.
        seconds: The time taken, without compilation.
    """

    learners: Network
    mape_by_neuron: Float[np.ndarray, "pairs snapshots neurons"]
    updates: Int[np.ndarray, " pairs"]
    seconds: float

    @property
    def mape(self) -> Float[np.ndarray, "pairs snapshots"]:
        """`[pairs, 51]`: each pair's MAPE at the start, and after each 2% of the updates."""
        return self.mape_by_neuron.mean(-1)

    @property
    def improved(self) -> Bool[np.ndarray, " pairs"]:
        """For each pair, whether its MAPE fell."""
        return self.mape[:, -1] < self.mape[:, 0]

    @property
    def converged(self) -> Bool[np.ndarray, " pairs"]:
        """For each pair, whether its MAPE ended under 5%."""
        return self.mape[:, -1] < CONVERGED

    def __repr__(self) -> str:
        improved, converged = self.improved.sum(), self.converged.sum()
        return f"Pairs({len(self.updates)} pairs: {improved} improved, {converged} converged)"


class _Progress(NamedTuple):
    """The state of a run. Checkpoints store its leaves, so their names and shapes must stay."""

    done: int  # the pairs before this index are trained
    seconds: float
    trained: Trained  # with a row for every pair, trained or not


def train_pairs(
    witnesses: Sequence[Network],
    learners: Sequence[Network],
    updates: int,
    rule: OnlineRule | None = None,
    *,
    rate: float = 10.0,
    sinusoidal: bool = True,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Pairs:
    """Trains each learner online on its witness's spikes, each pair on its own Poisson input.

    A device takes the next pairs as soon as it is free. The result does not depend on the number
    of devices.

    Args:
        witnesses: Networks of one shape.
        learners: One for each witness, of the same shape.
        updates: How many updates each pair gets.
        rule: The online rule; the paper's by default.
        rate: The rate of each input in Hz, or its peak if `sinusoidal`. See `poisson`.
        sinusoidal: Whether the rate swings between zero and its peak.
        seed: The seed of the inputs.
        checkpoint: A file that keeps the finished pairs. The same call goes on from there.
        progress: Whether to show a progress bar.

    Returns:
        The trained `learners`, each pair's `mape` over the run, and whether it `improved` and
        `converged`.

    Examples:
        >>> import jaxspike as js
        >>> witness = js.Network([js.Layer([[4.0, 6.0]])])
        >>> learner = js.Network([js.Layer([[5.0, 5.0]])])
        >>> result = js.experiments.train_pairs([witness], [learner], 1000, progress=False)
        >>> round(float(result.mape[0, 0]), 2)
        0.21
        >>> result
        Pairs(1 pairs: 1 improved, 1 converged)
    """
    count = len(witnesses)
    if not count or len(learners) != count:
        raise ValueError(f"there are {count} witnesses and {len(learners)} learners")
    witnesses = [checked_for_rule(witness, "train_pairs") for witness in witnesses]
    learners = [checked_for_rule(learner, "train_pairs") for learner in learners]
    if sinusoidal and witnesses[0].layers[0].weights.shape[1] < 2:
        raise ValueError("sinusoidal input needs two channels or more")
    updates, rate = require_count(updates, "updates"), positive_rate(rate, "rate")
    seeds = np.array([np.random.SeedSequence([seed, i]).generate_state(2) for i in range(count)])
    pairs = SeededPair(_stack(witnesses), _stack(learners), seeds)
    # It sizes a buffer, and is rounded so that similar calls share one compiled program.
    memory = PAPERS_MEMORY * power_of_two(
        jax.vmap(kept_for)(pairs.witness).max().item() / PAPERS_MEMORY
    )
    training = Training(rule or OnlineRule(), updates, rate, sinusoidal, memory)

    settings = partial(_fingerprints, training.rule, witnesses[0], learners[0])
    saved = Checkpoint(checkpoint, updates, rate, sinusoidal, pairs, settings=settings)
    start = saved.restore(_Progress(0, 0.0, _untrained(pairs)))
    end = _train_remaining(Trainer(training, pairs), start, saved, progress=progress)
    return _result(pairs, end)


def _train_remaining(
    trainer: Trainer, start: _Progress, saved: Checkpoint, *, progress: bool
) -> _Progress:
    """Trains the pairs that are not done at `start`, and stores a checkpoint now and then."""
    count, size = len(trainer.pairs.seed), trainer.batch_size
    batches = [np.arange(i, min(i + size, count)) for i in range(start.done, count, size)]
    pairs_between = jax.device_count() * max(_CHECKPOINT_UPDATES // trainer.training.updates, 1)
    state, last_stored = start, start.done
    with (
        progress_bar("training" if progress else None, count, "pairs", start.done) as bar,
        results_of(trainer.train, batches) as results,
    ):
        for indices, result in zip(batches, results):
            raise_on_failure(result.status)
            write_rows(state.trained, indices, result)
            bar.update(len(indices))
            state = state._replace(
                done=state.done + len(indices), seconds=start.seconds + trainer.seconds
            )
            if state.done == count or state.done >= last_stored + pairs_between:
                saved.store(state)
                last_stored = state.done
    return state


def _result(pairs: SeededPair, end: _Progress) -> Pairs:
    """Turns the snapshots of the weights into the final learners and the curves of their MAPE."""
    snapshots = end.trained.weights
    over_time = with_weights(pairs.learner, snapshots)
    errors = mape_by_neuron(over_time, jax.tree.map(lambda leaf: leaf[:, None], pairs.witness))
    final = with_weights(pairs.learner, jax.tree.map(lambda leaf: leaf[:, -1], snapshots))
    return Pairs(final, errors, np.asarray(end.trained.updates), float(end.seconds))


def _fingerprints(
    rule: OnlineRule, witness: Network, learner: Network
) -> fingerprints.Fingerprints:
    """What a checkpoint records of the code in the rule and in the two networks."""
    of_witness = fingerprints.of_network(witness)
    return (
        {f"witness {name}": value for name, value in of_witness.items()}
        | fingerprints.of_network(learner)
        | fingerprints.of_rule(rule._settings(learner), learner)
    )


def _stack(networks: Sequence[Network]) -> Network:
    """The networks as one batch, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *networks)


def _untrained(pairs: SeededPair) -> Trained:
    """The results before any training: every snapshot holds the learner's initial weights."""
    count, initial = len(pairs.seed), weights_of(pairs.learner)
    return Trained(
        weights=jax.tree.map(lambda leaf: np.repeat(leaf[:, None], SNAPSHOTS + 1, 1), initial),
        updates=np.zeros(count, np.int32),
        status=np.zeros(count, np.int32) + Status.OK,
    )

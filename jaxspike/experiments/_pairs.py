"""Trains many witness-learner pairs on all devices."""

import dataclasses
import os
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from .._common.checks import require_count, require_positive
from .._common.progress import progress_bar
from .._io.checkpoint import Checkpoint
from .._model.network import Network, require_inputs, weights_of, with_weights
from .._model.status import FULL_BUFFERS, Status, raise_on_failure
from .._training.online.rule import OnlineRule
from .._xla.cpu import on_cpu, tuned_jit
from .._xla.sharding import sharded_vmap
from ._pair import SNAPSHOTS, Protocol, Trained, train_pair
from ._protocol import mape_by_neuron

CONVERGED = 0.05  # MAPE
_BLOCK = 2_000_000  # updates on each CPU core between two checkpoints
_ROOMS = (64, 256, 1024)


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

    The result does not depend on the number of devices.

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
    require_inputs(witnesses[0])
    if sinusoidal and witnesses[0].layers[0].weights.shape[1] < 2:
        raise ValueError("sinusoidal input needs two channels or more")
    sizes = require_count(updates, "updates"), require_positive(rate, "rate")
    protocol = Protocol(rule or OnlineRule(), *sizes, sinusoidal)
    witness, learner = _stack(witnesses), _stack(learners)
    seeds = np.array([np.random.SeedSequence([seed, i]).generate_state(2) for i in range(count)])
    pairs = witness, learner, seeds

    saved = Checkpoint(checkpoint, protocol[1:], pairs)
    done, seconds, trained = saved.restore((0, 0.0, _untrained(learner)))
    block = _block_size(count, updates)
    with progress_bar("training" if progress else None, count, "pairs", done) as bar:
        while done < count:
            pending = np.arange(done, min(done + block, count))
            for room in _ROOMS:
                results, taken = _run_block(protocol, room, pairs, pending, block)
                jax.tree.map(
                    lambda all, new, at=pending: all.__setitem__(at, new), trained, results
                )
                seconds += taken
                pending = pending[np.isin(results.status, list(FULL_BUFFERS))]
                if not len(pending):
                    break
            raise_on_failure(trained.status)
            bar.update(min(block, count - done))
            done = min(done + block, count)
            saved.store((done, seconds, trained))

    by_time = with_weights(learner, trained.weights)
    errors = mape_by_neuron(by_time, jax.tree.map(lambda x: x[:, None], witness))
    final = with_weights(learner, jax.tree.map(lambda x: x[:, -1], trained.weights))
    return Pairs(final, errors, trained.updates, float(seconds))


def _stack(networks: Sequence[Network]) -> Network:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *networks)


def _untrained(learner: Network) -> Trained:
    weights = jax.tree.map(lambda x: np.repeat(x[:, None], SNAPSHOTS + 1, 1), weights_of(learner))
    zeros = np.zeros((2, len(weights[0][0])), np.int32)
    return Trained(weights, zeros[0], zeros[1] + Status.OK)


def _block_size(count: int, updates: int) -> int:
    devices = jax.device_count()
    most = _BLOCK // updates if on_cpu() else 16384
    return devices * max(min(most, -(-count // devices)), 4)


def _run_block(
    protocol: Protocol, room: int, pairs: tuple, chosen: np.ndarray, block: int
) -> tuple[Trained, float]:
    # Deals the pairs out like cards, so that every device gets as many.
    turn = np.arange(block).reshape(-1, jax.device_count()).T.ravel()
    batch = jax.tree.map(lambda x: x[chosen[np.minimum(turn, len(chosen) - 1)]], pairs)
    jax.block_until_ready(_train(protocol, room, *batch, np.zeros(block, bool)))  # compiles
    start = time.perf_counter()
    results = jax.device_get(_train(protocol, room, *batch, turn < len(chosen)))
    places = np.argsort(turn)[: len(chosen)]
    return jax.tree.map(lambda x: x[places], results), time.perf_counter() - start


def _train_batch(protocol: Protocol, room: int, *batch: Any) -> Trained:
    return sharded_vmap(partial(train_pair, protocol, room))(*batch)


_train = tuned_jit(_train_batch, static_argnums=(0, 1))

"""The paper's experiments by name."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from .._common.checks import require_count
from .._io.report import Report
from . import (
    _error_shapes,
    _inhibition,
    _kalman,
    _single_neuron,
    _sketches,
    _slow_input,
    _two_layers,
)
from ._setup import Request


class _Experiment(NamedTuple):
    run: Callable[[Request], Report]
    pairs: int
    full_pairs: int
    updates: int


EXPERIMENTS = {
    "1b": _Experiment(_error_shapes.impact_shapes, 1, 1, 1),
    "1d": _Experiment(_error_shapes.gradient_by_age, 10_000, 10_000, 1),
    "2a": _Experiment(_single_neuron.steady_input, 1000, 10_000, 50_000),
    "2b": _Experiment(_single_neuron.sinusoidal_input, 1000, 10_000, 10_000),
    "2c": _Experiment(_single_neuron.excitatory_to_the_end, 50, 50, 20_000),
    "2d": _Experiment(_single_neuron.mixed_to_the_end, 50, 50, 150_000),
    "3": _Experiment(_two_layers.excitatory, 50, 50, 100_000),
    "4": _Experiment(_slow_input.rescues, 50, 50, 100_000),
    "5": _Experiment(_inhibition.hidden_neurons, 12, 50, 40_000),
    "recurrent": _Experiment(_sketches.recurrent_learners, 10, 50, 30_000),
    "shunting": _Experiment(_sketches.shunting_learners, 10, 50, 20_000),
    "chaos": _Experiment(_sketches.chaos, 3, 25, 1),
    "kalman": _Experiment(_kalman.single_neurons, 100, 100, 20_000),
    "kalman-3": _Experiment(_kalman.two_layers, 16, 50, 80_000),
}


def reproduce(
    name: str,
    *,
    pairs: int | None = None,
    updates: int | None = None,
    seed: int = 0,
    full: bool = False,
    checkpoints: str | os.PathLike | None = None,
    progress: bool = True,
) -> Report:
    """Runs one experiment of the paper, on all devices.

    Args:
        name: A figure, `1b`, `1d`, `2a` to `2d`, `3`, `4` or `5`; a sketch of the paper's,
            `recurrent`, `shunting` or `chaos`; or the Kalman step, `kalman` or `kalman-3`.
        pairs: How many witness-learner pairs; for `4`, how many of `3` to take the failures of,
            and four times as many as its strong pairs.
        updates: For each pair.
        seed: For the networks and their inputs.
        full: Whether to take as many pairs as the paper does, and not a few minutes' worth.
        checkpoints: A folder that keeps finished pairs. The same call goes on from there.
        progress: Whether to show a progress bar.
    """
    return run(name, pairs, updates, seed, full, checkpoints, progress)


def run(
    name: str,
    pairs: int | None,
    updates: int | None,
    seed: int,
    full: bool,
    checkpoints: str | os.PathLike | None,
    progress: bool = True,
    finished: Path | None = None,
) -> Report:
    """`reproduce`, with a folder for `finished` work; see `Request`."""
    if name not in EXPERIMENTS:
        raise ValueError(f"name must be one of {', '.join(EXPERIMENTS)}, but got {name!r}")
    experiment = EXPERIMENTS[name]
    usual = experiment.full_pairs if full else experiment.pairs
    sizes = (
        require_count(usual if pairs is None else pairs, "pairs"),
        require_count(experiment.updates if updates is None else updates, "updates"),
    )
    folder = None if checkpoints is None else Path(checkpoints)
    return experiment.run(Request(name, *sizes, seed, folder, progress, finished))

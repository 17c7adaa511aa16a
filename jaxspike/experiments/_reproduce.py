"""The paper's experiments by name.

To add one, write a function from a `Request` to a `Report`, and give it a row in `EXPERIMENTS`.
"""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from .._common.checks import require_count
from .._io.report import Report
from ._chaos import chaos
from ._error_shapes import gradient_by_age, impact_shapes
from ._inhibition import inhibitory_hidden_neurons
from ._recurrent_and_shunting import recurrent_learners, shunting_learners
from ._request import Request
from ._rule_comparison import kalman_single_neurons, kalman_two_layers
from ._single_neuron import excitatory_to_the_end, mixed_to_the_end, sinusoidal_input, steady_input
from ._slow_input import slow_input
from ._two_layers import two_layers


class _Experiment(NamedTuple):
    """An experiment and its default sizes. A size that it does not use is left at 1."""

    run: Callable[[Request], Report]
    pairs: int = 1  # a few minutes' worth
    full_pairs: int = 1  # as many as the paper takes
    updates: int = 1


EXPERIMENTS = {
    "1b": _Experiment(impact_shapes),
    "1d": _Experiment(gradient_by_age, pairs=10_000, full_pairs=10_000),
    "2a": _Experiment(steady_input, pairs=1000, full_pairs=10_000, updates=50_000),
    "2b": _Experiment(sinusoidal_input, pairs=1000, full_pairs=10_000, updates=10_000),
    "2c": _Experiment(excitatory_to_the_end, pairs=50, full_pairs=50, updates=20_000),
    "2d": _Experiment(mixed_to_the_end, pairs=50, full_pairs=50, updates=150_000),
    "3": _Experiment(two_layers, pairs=50, full_pairs=50, updates=100_000),
    "4": _Experiment(slow_input, pairs=50, full_pairs=50, updates=100_000),
    "5": _Experiment(inhibitory_hidden_neurons, pairs=12, full_pairs=50, updates=40_000),
    "recurrent": _Experiment(recurrent_learners, pairs=10, full_pairs=50, updates=30_000),
    "shunting": _Experiment(shunting_learners, pairs=10, full_pairs=50, updates=20_000),
    "chaos": _Experiment(chaos, pairs=3, full_pairs=25),
    "kalman": _Experiment(kalman_single_neurons, pairs=100, full_pairs=100, updates=20_000),
    "kalman-3": _Experiment(kalman_two_layers, pairs=16, full_pairs=50, updates=80_000),
}


def reproduce(
    name: str,
    *,
    pairs: int | None = None,
    updates: int | None = None,
    seed: int = 0,
    full: bool = False,
    checkpoints: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Report:
    """Runs one experiment of the paper, on all devices.

    Args:
        name: A figure, `1b`, `1d`, `2a` to `2d`, `3`, `4` or `5`; a sketch of the paper's,
            `recurrent`, `shunting` or `chaos`; or the Kalman step, `kalman` or `kalman-3`.
        pairs: How many witness-learner pairs; for `4`, how many of `3` to take the failures of,
            and four times as many as its strong pairs.
        updates: How many updates each pair gets.
        seed: The seed of the networks and of their inputs.
        full: Whether to take as many pairs as the paper does, and not a few minutes' worth.
        checkpoints: A folder that keeps finished pairs. The same call goes on from there.
        progress: Whether to show a progress bar.

    Returns:
        A report with the `numbers` and the `figure`, which `save` writes to a folder. Print it to
        see our result beside the paper's.

    Examples:
        >>> import jaxspike as js
        >>> report = js.experiments.reproduce("1b")
        >>> report
        1b: six shapes, which peak at 3.2 to 38.7 ms
          paper: PSP-like shapes
        >>> [path.name for path in report.save("results")]
        ['1b.json', '1b.png']
    """
    return run(name, pairs, updates, seed, full, checkpoints, progress)


def run(
    name: str,
    pairs: int | None,
    updates: int | None,
    seed: int,
    full: bool,
    checkpoints: str | os.PathLike[str] | None,
    progress: bool = True,
    finished: Path | None = None,
    reuse: bool = True,
) -> Report:
    """Does the work of `reproduce`. For `finished` and `reuse`, see `Request`."""
    if name not in EXPERIMENTS:
        raise ValueError(f"name must be one of {', '.join(EXPERIMENTS)}, but got {name!r}")
    experiment = EXPERIMENTS[name]
    default_pairs = experiment.full_pairs if full else experiment.pairs
    request = Request(
        name=name,
        pairs=require_count(default_pairs if pairs is None else pairs, "pairs"),
        updates=require_count(experiment.updates if updates is None else updates, "updates"),
        seed=seed,
        checkpoints=None if checkpoints is None else Path(checkpoints),
        progress=progress,
        finished=finished,
        reuse=reuse,
    )
    return experiment.run(request)

"""The Kalman step on the paper's pairs."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import permutations
from typing import Any

import jax
import numpy as np

from .._common.progress import progress_bar
from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.network import Network, weights_of, with_weights
from .._model.spikes import Trains
from .._running.predict import predict
from .._training.kalman import kalman
from .._training.online.rule import OnlineRule
from .._training.result import SilenceWarning
from .._xla.workers import Worker, results_of, workers
from ._pairs import CONVERGED
from ._protocol import mape, poisson
from ._setup import Pair, Request, disturbed
from ._single_neuron import independent_pair
from ._two_layers import two_layer_pair

_CLOSE = 0.01  # MAPE
_JITTER = 0.1  # the MAPE of a restart from the first start
_ROUND, _ROUNDS = 1000, 4  # updates between two looks at the miss, and looks before a restart
# Through hidden layers, a large process noise searches, and a large `outliers` sets aside the
# desired spikes for which a hidden spike is missing. A perfect fit stays put under any noise.
_SEARCHES = ((3e-3, 1e-5, 3.0), (3e-2, 1e-3, 100.0), (1e-1, 1e-4, 300.0))


def single_neurons(request: Request) -> Report:
    pairs = request.draw(independent_pair)
    paper = request.train(pairs, OnlineRule())
    is_close = np.column_stack([paper.mape < _CLOSE, np.ones(request.pairs, bool)])
    needed = (
        np.median(np.minimum(is_close.argmax(1) / (paper.mape.shape[1] - 1), 1)) * request.updates
    )
    updates = max(int(needed / 20), 1)

    def with_seconds() -> np.ndarray:
        start = time.perf_counter()
        figures = _of_each(request, partial(_three_ways, updates), pairs)
        return np.column_stack([figures, np.full(len(pairs), time.perf_counter() - start)])

    plain, woken, with_delays, delay_errors, fires, seconds = request.measure(with_seconds).T

    figure = new_figure(5.5, 4.2)
    ax = figure.subplots()
    curves = {f"the paper's rule, {request.updates:,} updates": paper.mape[:, -1]}
    curves |= {f"Kalman, {updates} updates": plain, "the same, from silence": woken}
    for label, values in curves.items():
        ax.ecdf(np.maximum(values, 1e-7), label=label)
    ax.set(xscale="log", xlabel="final MAPE", ylabel="share of the pairs at or under it")
    ax.legend()
    numbers = {
        "pairs": request.pairs,
        "improved": (plain < paper.mape[:, 0]).sum(),
        "converged": (plain < CONVERGED).sum(),
        "seconds": seconds[0],
        "paper_updates": needed,
        "updates": updates,
        "under_one_percent": (plain < _CLOSE).sum(),
        "started_silent": (fires == 0).sum(),
        "converged_from_silence": ((woken < CONVERGED) & (fires == 0)).sum(),
        "with_delays": ((with_delays < _CLOSE) & (delay_errors < 0.05)).sum(),
        "worst_delay_error_ms": delay_errors.max(),
    }
    summary = (
        "{under_one_percent} of {pairs} are under 1% MAPE in {updates} updates, a twentieth of "
        "the median that the paper's rule needs; {converged_from_silence} of {started_silent} "
        "converge from silence; {with_delays} recover their delays too, to 0.05 ms"
    )
    return request.describe(summary.format(**numbers), "not in the paper", figure, **numbers)


def _three_ways(updates: int, witness: Network, learner: Network, seed: list[int]) -> list:
    """The MAPE from the learner, from silence and with unknown delays; the worst delay's error;
    and the spikes that the silent start fires."""
    inputs, desired = _recording(witness, max(updates, 1000), seed)
    silent = with_weights(learner, jax.tree.map(lambda x: x / 50, weights_of(learner)))
    found = [
        kalman(x, inputs, desired, max_updates=updates, progress=False).network
        for x in (learner, silent)
    ]
    (layer,) = learner.layers
    blind = Network([Layer(layer.weights, 0.65)])
    both = kalman(blind, inputs, desired, train=("weights", "delays"), progress=False).network
    delay_error = np.abs(both.layers[0].delays - layer.delays).max()
    return [
        *(mape(x, witness) for x in (*found, both)),
        delay_error,
        len(predict(silent, inputs)[0]),
    ]


def _of_each(request: Request, measure: Callable[..., list], pairs: list[Pair]) -> np.ndarray:
    """A row of figures for each pair, measured on all devices."""

    def on_worker(worker: Worker, index: int) -> list:
        with jax.default_device(worker.devices[0] if len(workers()) > 1 else None):
            return measure(*pairs[index], [request.seed, index])

    rows = []
    with (
        warnings.catch_warnings(action="ignore", category=SilenceWarning),  # the figures show it
        progress_bar("filtering" if request.progress else None, len(pairs), "pairs") as bar,
        results_of(on_worker, range(len(pairs))) as results,
    ):
        for row in results:
            rows.append(row)
            bar.update()
    return np.array(rows, float)


def two_layers(request: Request) -> Report:
    def of_pair(witness: Network, learner: Network, seed: list[int]) -> list:
        trained, updates = _with_restarts(witness, learner, request.updates, seed)
        errors = mape(learner, witness), mape(trained, witness), _matched_mape(trained, witness)
        return [*errors, updates]

    figures = request.measure(lambda: _of_each(request, of_pair, request.draw(two_layer_pair)))
    initial, final, matched, updates = figures.T
    figure = new_figure(5.5, 4.2)
    ax = figure.subplots()
    ax.scatter(initial, np.maximum(final, 1e-6), s=14)
    ax.axhline(CONVERGED, color="k", linestyle=":", linewidth=0.8)
    ax.set(
        xlabel="initial MAPE",
        ylabel="final MAPE",
        yscale="log",
        title="The pairs of 3, by the Kalman step",
    )
    numbers = {
        "pairs": request.pairs,
        "improved": (final < initial).sum(),
        "converged": (final < CONVERGED).sum(),
        "converged_up_to_permutation": (matched < CONVERGED).sum(),
        "median_updates": np.median(updates),
    }
    summary = (
        "{converged} of {pairs} converged, and {converged_up_to_permutation} up to permutation"
    )
    return request.describe(
        summary.format(**numbers), "32 of 50 by its own rule", figure, **numbers
    )


def _with_restarts(
    witness: Network, learner: Network, most: int, seed: list[int]
) -> tuple[Network, int]:
    """Stops when the desired spikes are explained. It never looks at the witness's weights."""
    best, network, updates = (np.inf, learner), learner, 0
    for turn in range(max(most // _ROUND, 1)):
        if turn and not turn % _ROUNDS:
            network = disturbed(learner, np.random.default_rng([*seed, turn, 1]), _JITTER)
        search = _SEARCHES[turn // _ROUNDS % len(_SEARCHES)]
        noise: Any = dict(zip(("process_noise", "measurement_noise", "outliers"), search))
        recording = _recording(witness, _ROUND, [*seed, turn])
        result = kalman(
            network, *recording, prior_variance=1.0, max_updates=_ROUND, progress=False, **noise
        )
        network, updates = result.network, updates + result.updates
        miss = np.median(result.curve[len(result.curve) // 2 :, 1]) if result.updates else np.inf
        best = min(best, (miss, network), key=lambda x: x[0])
        if miss < 1e-6:
            break
    return best[1], updates


def _recording(witness: Network, spikes: int, seed: list[int]) -> tuple[Trains, Trains]:
    """Sinusoidal input, for as long as the witness takes to fire about this often."""
    channels, sample = witness.layers[0].weights.shape[1], 30_000.0
    fired = len(predict(witness, poisson(channels, sample, sinusoidal=True, seed=seed))[0])
    inputs = poisson(channels, 1.2 * spikes * sample / max(fired, 10), sinusoidal=True, seed=seed)
    return inputs, predict(witness, inputs)


def _matched_mape(learner: Network, witness: Network) -> float:
    """The least MAPE over all orders of the hidden neurons."""
    ((hidden,), (output,)) = jax.tree.map(np.asarray, weights_of(learner))
    orders = np.array(list(permutations(range(len(hidden)))))
    reordered = with_weights(learner, ((hidden[orders],), (output[0][orders][:, None],)))
    return float(np.min(mape(reordered, witness)))

"""Sets the Kalman step against the paper's rule, on the pairs of Figures 2b and 3.

These are the experiments `kalman` and `kalman-3`, which are not in the paper.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import permutations
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._common.progress import progress_bar
from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.memory import PAPERS_MEMORY
from .._model.network import Network, weights_of, with_weights
from .._model.spikes import Trains
from .._running.predict import predict
from .._training.filtering import Noise
from .._training.kalman import kalman
from .._training.online.rule import OnlineRule
from .._training.result import SilenceWarning
from .._xla.host import on_host
from .._xla.workers import Worker, results_of
from ._networks import Pair, disturbed
from ._protocol import mape, poisson
from ._request import Request
from ._single_neuron import independent_pair
from ._train_pairs import CONVERGED, Pairs
from ._two_layers import two_layer_pair

_CLOSE = 0.01  # the MAPE at which the two rules are compared
_JITTER = 0.1  # the MAPE of a restart from the first start
_ROUND = 1000  # updates between two looks at the miss
_ROUNDS = 4  # before a restart
_EXPLAINED = 1e-6  # the squared miss under which a search stops
# The settings that restarts take in turn. Through hidden layers, a large process noise searches,
# and a large `outliers` sets aside the desired spikes for which a hidden spike is missing. A
# perfect fit stays put under any noise.
_SEARCHES = (
    Noise(process=3e-3, measurement=1e-5, outliers=3.0),
    Noise(process=3e-2, measurement=1e-3, outliers=100.0),
    Noise(process=1e-1, measurement=1e-4, outliers=300.0),
)

_Value = float | Float[np.ndarray, "..."]  # for one pair, or a column with one for each pair


class _SingleNeuronScores(NamedTuple):
    """How the Kalman step does on one neuron. Stored results have these columns, in this order."""

    mape: _Value  # from the learner's weights
    mape_from_silence: _Value  # from a fiftieth of them
    mape_with_delays: _Value  # from the learner's weights and wrong delays, with both trained
    delay_error: _Value  # the worst after that, in ms
    silent_start_spikes: _Value  # what the fiftieth fires; it counts as silent only if none


class _TwoLayerScores(NamedTuple):
    """How it does through a hidden layer. Stored results have these columns, in this order."""

    initial_mape: _Value
    final_mape: _Value
    matched_mape: _Value  # with the hidden neurons in their best order
    updates: _Value


def kalman_single_neurons(request: Request) -> Report:
    """Gives the Kalman step a twentieth of the updates that the paper's rule needs in 2b."""
    pairs = request.draw(independent_pair)
    paper = request.train(pairs, OnlineRule())
    paper_updates = _median_share_until_close(paper) * request.updates
    updates = max(int(paper_updates / 20), 1)

    def scores_and_seconds() -> Float[np.ndarray, "pairs 6"]:
        start = time.perf_counter()
        rows = _score_pairs(request, partial(_score_single_neuron, updates), pairs)
        return np.column_stack([rows, np.full(len(pairs), time.perf_counter() - start)])

    *columns, seconds = request.measure(scores_and_seconds).T
    scores = _SingleNeuronScores(*columns)

    figure = new_figure(5.5, 4.2)
    ax = figure.add_subplot()
    final_mapes = {
        f"the paper's rule, {request.updates:,} updates": paper.mape[:, -1],
        f"Kalman, {updates} updates": scores.mape,
        "the same, from silence": scores.mape_from_silence,
    }
    for label, values in final_mapes.items():
        ax.ecdf(np.maximum(values, 1e-7), label=label)
    ax.set(xscale="log", xlabel="final MAPE", ylabel="share of the pairs at or under it")
    ax.legend()

    started_silent = scores.silent_start_spikes == 0
    numbers = {
        "pairs": request.pairs,
        "improved": np.sum(scores.mape < paper.mape[:, 0]),
        "converged": np.sum(scores.mape < CONVERGED),
        "seconds": seconds[0],
        "paper_updates": paper_updates,
        "updates": updates,
        "under_one_percent": np.sum(scores.mape < _CLOSE),
        "started_silent": np.sum(started_silent),
        "converged_from_silence": np.sum((scores.mape_from_silence < CONVERGED) & started_silent),
        "with_delays": np.sum((scores.mape_with_delays < _CLOSE) & (scores.delay_error < 0.05)),
        "worst_delay_error_ms": np.max(scores.delay_error),
    }
    summary = (
        "{under_one_percent} of {pairs} are under 1% MAPE in {updates} updates, a twentieth of "
        "the median that the paper's rule needs; {converged_from_silence} of {started_silent} "
        "converge from silence; {with_delays} recover their delays too, to 0.05 ms"
    )
    return request.describe(summary.format(**numbers), "not in the paper", figure, **numbers)


def _median_share_until_close(result: Pairs) -> float:
    """The median share of its run that a pair needs to get close; all of it, if it never does."""
    is_close = result.mape < _CLOSE
    last = is_close.shape[1] - 1
    return np.median(np.where(is_close.any(1), is_close.argmax(1), last) / last)


def _score_single_neuron(updates: int, pair: Pair, seed: list[int]) -> _SingleNeuronScores:
    """Trains one learner three times: as it is, from silence, and with unknown delays."""
    witness, learner = pair
    inputs, desired = _recording(witness, max(updates, 1000), seed)
    silent = with_weights(learner, jax.tree.map(lambda leaf: leaf / 50, weights_of(learner)))
    from_learner = kalman(learner, inputs, desired, max_updates=updates, progress=False).network
    from_silence = kalman(silent, inputs, desired, max_updates=updates, progress=False).network

    (layer,) = learner.layers  # its delays are the witness's
    wrong_delays = Network([Layer(layer.weights, delays=0.65)], PAPERS_MEMORY)
    with_delays = kalman(
        wrong_delays, inputs, desired, train=("weights", "delays"), progress=False
    ).network
    return _SingleNeuronScores(
        mape=mape(from_learner, witness),
        mape_from_silence=mape(from_silence, witness),
        mape_with_delays=mape(with_delays, witness),
        delay_error=float(np.abs(with_delays.layers[0].delays - layer.delays).max()),
        silent_start_spikes=len(predict(silent, inputs)[0]),
    )


def kalman_two_layers(request: Request) -> Report:
    """Trains the pairs of Figure 3 by the Kalman step, with restarts."""
    score = partial(_score_two_layers, request.updates)
    rows = request.measure(lambda: _score_pairs(request, score, request.draw(two_layer_pair)))
    scores = _TwoLayerScores(*rows.T)

    figure = new_figure(5.5, 4.2)
    ax = figure.add_subplot()
    ax.scatter(scores.initial_mape, np.maximum(scores.final_mape, 1e-6), s=14)
    ax.axhline(CONVERGED, color="k", linestyle=":", linewidth=0.8)
    ax.set(xlabel="initial MAPE", ylabel="final MAPE", yscale="log")
    ax.set_title("The pairs of 3, by the Kalman step")

    numbers = {
        "pairs": request.pairs,
        "improved": np.sum(scores.final_mape < scores.initial_mape),
        "converged": np.sum(scores.final_mape < CONVERGED),
        "converged_up_to_permutation": np.sum(scores.matched_mape < CONVERGED),
        "median_updates": np.median(scores.updates),
    }
    summary = (
        "{converged} of {pairs} converged, and {converged_up_to_permutation} up to permutation"
    )
    return request.describe(
        summary.format(**numbers), "32 of 50 by its own rule", figure, **numbers
    )


def _score_two_layers(max_updates: int, pair: Pair, seed: list[int]) -> _TwoLayerScores:
    trained, updates = _train_with_restarts(pair, max_updates, seed)
    return _TwoLayerScores(
        initial_mape=mape(pair.learner, pair.witness),
        final_mape=mape(trained, pair.witness),
        matched_mape=_matched_mape(trained, pair.witness),
        updates=updates,
    )


def _train_with_restarts(pair: Pair, max_updates: int, seed: list[int]) -> tuple[Network, int]:
    """The network with the least miss over rounds of fresh input, and the updates spent on all.

    It stops when the desired spikes are explained, and never looks at the witness's weights.
    """
    network = best = pair.learner
    least_miss, updates = np.inf, 0
    for index in range(max(max_updates // _ROUND, 1)):
        restarts, rounds_since = divmod(index, _ROUNDS)
        if restarts and not rounds_since:
            network = disturbed(pair.learner, np.random.default_rng([*seed, index, 1]), _JITTER)
        noise = _SEARCHES[restarts % len(_SEARCHES)]
        inputs, desired = _recording(pair.witness, _ROUND, [*seed, index])
        result = kalman(
            network,
            inputs,
            desired,
            prior_variance=1.0,
            process_noise=noise.process,
            measurement_noise=noise.measurement,
            outliers=noise.outliers,
            max_updates=_ROUND,
            progress=False,
        )
        network, updates = result.network, updates + result.updates
        _, later_misses = result.curve[len(result.curve) // 2 :].T
        miss = np.median(later_misses) if result.updates else np.inf
        if miss < least_miss:
            best, least_miss = network, miss
        if miss < _EXPLAINED:
            break
    return best, updates


def _matched_mape(learner: Network, witness: Network) -> float:
    """The least MAPE over all orders of the hidden neurons, which the output cannot tell apart."""
    (hidden,), (output,) = jax.tree.map(np.asarray, weights_of(learner))
    orders = np.array(list(permutations(range(len(hidden)))))
    reordered = with_weights(learner, ((hidden[orders],), (output[0][orders][:, None],)))
    return float(np.min(mape(reordered, witness)))


def _score_pairs(
    request: Request, score: Callable[[Pair, list[int]], tuple[_Value, ...]], pairs: list[Pair]
) -> Float[np.ndarray, "pairs scores"]:
    """Calls `score(pair, seed)` for each pair, on all workers."""

    @on_host
    def on_worker(worker: Worker, index: int) -> tuple[_Value, ...]:
        return score(pairs[index], [request.seed, index])

    rows = []
    with (
        warnings.catch_warnings(action="ignore", category=SilenceWarning),  # the scores show it
        progress_bar("filtering" if request.progress else None, len(pairs), "pairs") as bar,
        results_of(on_worker, range(len(pairs))) as results,
    ):
        for row in results:
            rows.append(row)
            bar.update()
    return np.array(rows, float)


def _recording(witness: Network, spikes: int, seed: list[int]) -> tuple[Trains, Trains]:
    """Sinusoidal input and the witness's output, for as long as it takes to fire about `spikes`."""
    channels, probe = witness.layers[0].weights.shape[1], 30_000.0  # ms that show its rate
    fired = len(predict(witness, poisson(channels, probe, sinusoidal=True, seed=seed))[0])
    inputs = poisson(channels, 1.2 * spikes * probe / max(fired, 10), sinusoidal=True, seed=seed)
    return inputs, predict(witness, inputs)

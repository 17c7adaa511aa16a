"""Figures 3 to 5: five inputs, five hidden neurons and one output."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.network import Network
from .._running.predict import predict
from .._training.online.rule import OnlineRule
from .._training.online.steps import capped_step
from ._pairs import CONVERGED, Pairs
from ._protocol import poisson
from ._setup import (
    EXCITATORY,
    INHIBITORY,
    Pair,
    Request,
    decaying,
    disturbed,
    draw_curves,
    synapses,
)

_HIDDEN_WEIGHTS, _OUTPUT_WEIGHTS = (1.0, 6.0), (2.0, 4.0)
_WIDEST = 0.3  # initial MAPE
_MIXED = [EXCITATORY] * 3 + [INHIBITORY] * 2
_REMEDY = 4.0  # the factor on the inhibitory PSPs at the output neuron


def excitatory(request: Request) -> Report:
    result = _first_attempt(request)
    wider = request.draw(
        lambda rng, share: two_layer_pair(rng, 1 + share), max(request.pairs // 2, 1)
    )
    far = request.train(wider, _rule(request), "-wider")
    figure = new_figure(10, 6.5)
    axes = figure.subplot_mosaic("ABE;CDE", width_ratios=(3, 3, 3))
    for keys, chosen, verb in (
        ("AB", result.converged, "converge"),
        ("CD", ~result.converged, "do not"),
    ):
        draw_curves(axes[keys[0]], result.mape[chosen], request.updates, f"{chosen.sum()} {verb}")
        neurons = result.mape_by_neuron[chosen][chosen.sum() // 2 :][:1].reshape(-1, 6).T
        if neurons.size:
            draw_curves(axes[keys[1]], neurons, request.updates, "the six neurons of one of them")

    initial, final = np.concatenate([result.mape, far.mape])[:, [0, -1]].T
    edges = np.linspace(0, 2 * _WIDEST, 7)
    bins = np.minimum(np.digitize(initial, edges) - 1, 5)
    tried, converged = (
        np.bincount(bins, minlength=6),
        np.bincount(bins, final < CONVERGED, 6).astype(int),
    )
    bars = axes["E"].bar(edges[:-1], converged / np.maximum(tried, 1), 0.09, align="edge")
    axes["E"].bar_label(bars, [f"{x}/{y}" for x, y in zip(converged, tried)], fontsize=8)
    axes["E"].set(xlabel="initial MAPE", ylabel="share that converge", title="the basin")
    basin = {"edges": edges, "pairs": tried, "converged": converged}
    failures = np.flatnonzero(~result.converged)
    return request.report(result, "32 of 50 converge", figure, basin=basin, failures=failures)


def failures_at_a_low_rate(request: Request) -> Report:
    paper, figure = "8 of 18 still diverge", new_figure(9, 4)
    first = _first_attempt(replace(request, name="3"))
    failures, pairs = np.flatnonzero(~first.converged), request.draw(two_layer_pair)
    if not len(failures):
        return request.describe(
            "3 has no failures", paper, figure, pairs=0, improved=0, converged=0
        )
    result = request.train([pairs[index] for index in failures], _rule(request), rate=2.0)
    before, after = figure.subplots(1, 2, sharey=True)
    draw_curves(after, result.mape, request.updates, f"at 2 Hz: {result.converged.sum()} converge")
    draw_curves(
        before, first.mape[failures], request.updates, f"the {len(failures)} failures at 10 Hz"
    )
    before.set_ylim(0, 1.05 * max(first.mape.max(), result.mape.max()))
    more = f"; {(~result.converged).sum()} still do not"
    more += f", and {(result.updates < request.updates).sum()} hardly fired and were stopped short"
    return request.report(result, paper, figure, more, failures=failures)


def with_inhibition(request: Request) -> Report:
    figure, rule, results, more = new_figure(9, 4), OnlineRule(capped_step(0.015)), [], ""
    hidden: dict[str, dict] = {}
    for ax, scale in zip(figure.subplots(1, 2, sharey=True), (1.0, _REMEDY)):
        title = f"inhibitory PSPs times {scale:g}"
        results.append(
            request.train(request.draw(partial(_mixed_pair, scale)), rule, f"-{scale:g}")
        )
        hidden[title] = {}
        for kind, neurons in (("excitatory", slice(3)), ("inhibitory", slice(3, 5))):
            typical = np.median(results[-1].mape_by_neuron[:, :, neurons], (0, 2))
            draw_curves(ax, typical[None], request.updates, title, label=f"{kind} hidden neurons")
            halving = _halving(typical) * request.updates
            hidden[title][kind] = {"updates_to_halve": halving, "final_mape": typical[-1]}
            when = "never halves" if np.isnan(halving) else f"halves in {halving:,.0f} updates"
            more += f"\n  {title}: the {kind} hidden MAPE {when}, and ends at {typical[-1]:.3f}"
        ax.set(ylabel="median MAPE", ylim=(0, 0.15))
        ax.legend()
    paper = "inhibitory hidden neurons converge slower"
    return request.report(results[0], paper, figure, more, hidden=hidden)


def two_layer_pair(rng: np.random.Generator, share: float) -> Pair:
    ranges = ((_HIDDEN_WEIGHTS, (5, 5)), (_OUTPUT_WEIGHTS, (1, 5)))
    witness = Network(Layer(_log_uniform(rng, *x), rng.uniform(0.4, 0.9, x[1])) for x in ranges)
    return witness, disturbed(witness, rng, share * _WIDEST)


def _mixed_pair(inhibition: float, rng: np.random.Generator, _share: float) -> Pair:
    """Draws until every neuron fires, even under the remedy: so both runs get the same pairs."""
    (psp, signs), inputs = synapses(_MIXED), poisson(5, 10_000.0, sinusoidal=True, seed=rng)

    def build(factor: float) -> Network:
        matrices = signs * hidden, np.where(signs > 0, 1, -factor) * output
        return Network(Layer(x, delay, psp) for x, delay in zip(matrices, (delays[:5], delays[5:])))

    fewest = 0
    while fewest < 30:
        hidden, output = np.split(
            _log_uniform(rng, (3.0, 7.0), (6, 5)) / np.where(signs > 0, 1, 2), [5]
        )
        delays = rng.uniform(0.4, 0.9, (6, 5))
        fewest = min(
            len(x) for layer in (0, 1) for x in predict(build(_REMEDY), inputs, layer=layer)
        )
    return build(inhibition), disturbed(build(inhibition), rng, 0.1)


@lru_cache(maxsize=1)  # `all` runs 3 and then 4
def _first_attempt(request: Request) -> Pairs:
    return request.train(request.draw(two_layer_pair), _rule(request))


def _rule(request: Request) -> OnlineRule:
    return decaying(0.05, 0.1, request.updates)


def _log_uniform(rng: np.random.Generator, ends: tuple[float, float], shape: tuple) -> np.ndarray:
    return np.exp(rng.uniform(np.log(ends[0]), np.log(ends[1]), shape))


def _halving(curve: np.ndarray) -> float:
    """The share of the run after which a curve is first down to half; NaN if it never is."""
    lowest = np.minimum.accumulate(curve)
    return float(np.interp(-curve[0] / 2, -lowest, np.linspace(0, 1, len(curve)), right=np.nan))

"""Figure 5: inhibitory hidden neurons learn more slowly, and the paper's remedy for that."""

from functools import partial

import numpy as np

from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.network import Network
from .._running.predict import predict
from .._training.initialise import scale_to_rate
from .._training.online.rule import OnlineRule
from .._training.online.steps import capped_step
from ._protocol import poisson
from ._setup import (
    EXCITATORY,
    INHIBITORY,
    Pair,
    Request,
    disturbed,
    draw_curves,
    firing_rates,
    synapses,
)
from ._two_layers import log_uniform

_KINDS = [EXCITATORY] * 3 + [INHIBITORY] * 2
_REMEDY = 4.0  # the factor on the inhibitory PSPs at the output neuron, beside the excitatory ones
_SAMPLE = 60_000.0  # ms of input, on which the output's rate is levelled


def hidden_neurons(request: Request) -> Report:
    figure, rule, results, more = new_figure(9, 4), OnlineRule(capped_step(0.015)), [], ""
    hidden: dict[str, dict] = {}
    output_rates, highest = {}, 0.0
    for ax, scale, part in zip(
        figure.subplots(1, 2, sharey=True), (1.0, _REMEDY), ("-1", "-level")
    ):
        title, pairs = f"inhibitory PSPs times {scale:g}", request.draw(partial(_pair, scale))
        results.append(request.train(pairs, rule, part))
        output_rates[title] = rate = np.median([firing_rates(witness)[-1] for witness, _ in pairs])
        more += f"\n  {title}, with the output at {rate:.1f} Hz:"
        hidden[title] = {}
        for kind, neurons in (("excitatory", slice(3)), ("inhibitory", slice(3, 5))):
            typical = np.median(results[-1].mape_by_neuron[:, :, neurons], (0, 2))
            heading, label = f"{title}; output at {rate:.1f} Hz", f"{kind} hidden neurons"
            draw_curves(ax, typical[None], request.updates, heading, label=label)
            halving, highest = _halving(typical) * request.updates, max(highest, typical.max())
            hidden[title][kind] = {"updates_to_halve": halving, "final_mape": typical[-1]}
            when = "never halves" if np.isnan(halving) else f"halves in {halving:,.0f} updates"
            more += f"\n    the {kind} hidden MAPE {when}, and ends at {typical[-1]:.3f}"
        ax.set(ylabel="median MAPE", ylim=(0, 1.1 * highest))
        ax.legend()
    paper = "inhibitory hidden neurons converge slower"
    return request.report(
        results[0], paper, figure, more, hidden=hidden, output_rate_hz=output_rates
    )


def _pair(inhibition: float, rng: np.random.Generator, _share: float) -> Pair:
    """Draws until every neuron fires, even under the remedy: so both runs get the same pairs."""
    (psp, signs), inputs = synapses(_KINDS), poisson(5, 10_000.0, sinusoidal=True, seed=rng)

    def build(factor: float) -> Network:
        matrices = signs * hidden, np.where(signs > 0, 1, -factor) * output
        return Network(Layer(x, delay, psp) for x, delay in zip(matrices, (delays[:5], delays[5:])))

    fewest = 0
    while fewest < 30:
        weights = log_uniform(rng, (3.0, 7.0), (6, 5)) / np.where(signs > 0, 1, 2)
        (hidden, output), delays = np.split(weights, [5]), rng.uniform(0.4, 0.9, (6, 5))
        fewest = min(
            len(x) for layer in (0, 1) for x in predict(build(_REMEDY), inputs, layer=layer)
        )
    witness = build(1.0) if inhibition == 1 else _at_the_rate_of(build(1.0), build(inhibition))
    return witness, disturbed(witness, rng, 0.1)


def _at_the_rate_of(plain: Network, changed: Network) -> Network:
    """Scales all weights of the `changed` output neuron alike, until it fires as often."""
    inputs = poisson(5, _SAMPLE, sinusoidal=True, seed=1)
    rate = 1000 * len(predict(plain, inputs)[0]) / _SAMPLE
    hidden, output = changed.layers
    level = scale_to_rate(Network([output]), predict(plain, inputs, layer=0), _SAMPLE, rate)
    return Network([hidden, *level.layers])


def _halving(curve: np.ndarray) -> float:
    """The share of the run after which a curve is first down to half; NaN if it never is."""
    lowest = np.minimum.accumulate(curve)
    return float(np.interp(-curve[0] / 2, -lowest, np.linspace(0, 1, len(curve)), right=np.nan))

"""Figure 5: inhibitory hidden neurons learn more slowly, and the paper's remedy for that.

The networks are 5-5-1, and the last two inputs and hidden neurons are inhibitory. The remedy is to
make the inhibitory PSPs at the output neuron larger.
"""

from functools import partial

import numpy as np
from jaxtyping import Float

from .._io.report import Report, new_figure
from .._model.layer import Layer
from .._model.memory import PAPERS_MEMORY
from .._model.network import Network
from .._running.predict import predict
from .._training.initialise import scale_to_rate
from .._training.online.capped_step import capped_step
from .._training.online.rule import OnlineRule
from ._curves import draw_curves
from ._networks import (
    EXCITATORY,
    INHIBITORY,
    Pair,
    disturbed,
    firing_rates,
    log_uniform,
    psp_and_signs,
)
from ._protocol import paper_delays, poisson
from ._request import Request

_KINDS = [EXCITATORY] * 3 + [INHIBITORY] * 2
_HIDDEN_NEURONS = {"excitatory": slice(0, 3), "inhibitory": slice(3, 5)}
_REMEDY = 4.0  # the factor on the inhibitory PSPs at the output neuron, beside the excitatory ones
_RUNS = {"-1": 1.0, "-level": _REMEDY}  # the suffix of each run's files, and its factor
_FEWEST_SPIKES = 30  # that every neuron of a witness must fire in 10 s
_RATE_DURATION = 60_000.0  # ms of input, on which the output's rate is levelled


def inhibitory_hidden_neurons(request: Request) -> Report:
    """Figure 5: the median MAPE of each kind of hidden neuron, without and with the remedy."""
    figure, rule = new_figure(9, 4), OnlineRule(capped_step(0.015))
    results, output_rates, details, highest = [], {}, "", 0.0
    hidden: dict[str, dict[str, dict[str, float]]] = {}
    figure.subplots(1, 2, sharey=True)
    for ax, (suffix, factor) in zip(figure.axes, _RUNS.items()):
        pairs = request.draw(partial(_inhibited_pair, factor))
        result = request.train(pairs, rule, suffix)
        results.append(result)

        run = f"inhibitory PSPs times {factor:g}"
        output_rates[run] = rate = np.median([firing_rates(pair.witness)[-1] for pair in pairs])
        details += f"\n  {run}, with the output at {rate:.1f} Hz:"
        hidden[run] = {}
        for kind, neurons in _HIDDEN_NEURONS.items():
            curve = np.median(result.mape_by_neuron[:, :, neurons], axis=(0, 2))
            halving = _share_until_half(curve) * request.updates
            hidden[run][kind] = {"updates_to_halve": halving, "final_mape": curve[-1]}
            speed = "never halves" if np.isnan(halving) else f"halves in {halving:,.0f} updates"
            details += f"\n    the {kind} hidden MAPE {speed}, and ends at {curve[-1]:.3f}"

            title = f"{run}; output at {rate:.1f} Hz"
            draw_curves(ax, curve[None], request.updates, title, label=f"{kind} hidden neurons")
            highest = max(highest, curve.max())
        ax.set(ylabel="median MAPE", ylim=(0, 1.1 * highest))
        ax.legend()
    without_remedy, _ = results
    paper = "inhibitory hidden neurons converge slower"
    return request.report(
        without_remedy, paper, figure, details, hidden=hidden, output_rate_hz=output_rates
    )


def _inhibited_pair(factor: float, rng: np.random.Generator, _quantile: float) -> Pair:
    """A pair whose inhibitory weights at the output are `factor` times as large beside the others.

    It draws until every neuron fires, even under the remedy, so both runs get the same draws.
    """
    psp, signs = psp_and_signs(_KINDS)
    inputs = poisson(5, 10_000.0, sinusoidal=True, seed=rng)

    def build(sizes: np.ndarray, delays: np.ndarray, factor: float) -> Network:
        """The first five rows are the hidden neurons, and the last is the output."""
        hidden = Layer(signs * sizes[:5], delays[:5], psp)
        output = Layer(np.where(signs > 0, 1, -factor) * sizes[5:], delays[5:], psp)
        return Network([hidden, output], PAPERS_MEMORY)

    while True:
        sizes = log_uniform(rng, (3.0, 7.0), (6, 5)) / np.where(signs > 0, 1, 2)
        delays = paper_delays(rng, (6, 5))
        remedied = build(sizes, delays, _REMEDY)
        trains = predict(remedied, inputs, layer=0) + predict(remedied, inputs, layer=1)
        if min(map(len, trains)) >= _FEWEST_SPIKES:
            break
    witness = build(sizes, delays, 1.0)
    if factor != 1:
        witness = _at_the_rate_of(witness, build(sizes, delays, factor))
    return Pair(witness, disturbed(witness, rng, 0.1))


def _at_the_rate_of(plain: Network, changed: Network) -> Network:
    """Scales all weights of the `changed` output neuron alike, until it fires as often."""
    inputs = poisson(5, _RATE_DURATION, sinusoidal=True, seed=1)
    rate = 1000 * len(predict(plain, inputs)[0]) / _RATE_DURATION
    hidden, output = changed.layers
    hidden_spikes = predict(plain, inputs, layer=0)
    levelled = scale_to_rate(Network([output], PAPERS_MEMORY), hidden_spikes, _RATE_DURATION, rate)
    return Network([hidden, *levelled.layers], PAPERS_MEMORY)


def _share_until_half(curve: Float[np.ndarray, " snapshots"]) -> float:
    """The share of the run after which a curve is first down to half; NaN if it never is."""
    lowest = np.minimum.accumulate(curve)
    # `interp` needs points that ascend, hence the signs.
    return float(np.interp(-curve[0] / 2, -lowest, np.linspace(0, 1, len(curve)), right=np.nan))

"""Figure 1: the functions behind the error, and its gradient. Nothing is trained here."""

from itertools import pairwise

import jax
import numpy as np

from .._io.report import Report, new_figure
from .._model.spikes import Spikes
from ..losses import impact_error
from ._request import Request

_MOST_SPIKES = 10  # in a random train
_OLDEST = 500.0  # ms; the paper's Υ


def impact_shapes(request: Request) -> Report:
    """Figure 1b: the impact `f` of one spike (Eq 3), for several of its shapes."""
    ages = np.linspace(0.01, 150, 3000)
    peaks = {}
    figure = new_figure(5.5, 4.2)
    ax = figure.add_subplot()
    for beta, tau in ((1, 10), (10, 10), (1, 30), (10, 30), (50, 30), (10, 100)):
        impact = np.exp(-beta / ages - ages / tau) / tau
        ax.plot(ages, impact, label=f"β = {beta}, τ = {tau}")
        peaks[f"beta={beta},tau={tau}"] = ages[impact.argmax()]
    ax.set(xlabel="age of the spike (ms)", ylabel="f", title="1b: the impact of one spike (Eq 3)")
    ax.legend()
    summary = f"six shapes, which peak at {min(peaks.values()):.1f} to {max(peaks.values()):.1f} ms"
    return request.describe(summary, "PSP-like shapes", figure, peak_ms=peaks)


def gradient_by_age(request: Request) -> Report:
    """Figure 1d: the size of Eq 8 against a spike's age, for random pairs of trains.

    It falls steeply, which is why the paper updates only just after a spike.
    """
    output, desired = _random_trains(np.random.default_rng(request.seed), request.pairs)
    by_times = jax.jit(jax.grad(impact_error))(output, desired, 0.0).times
    is_spike = np.isfinite(output.times)
    ages, sizes = np.abs(np.asarray(output.times))[is_spike], np.abs(np.asarray(by_times))[is_spike]
    edges = np.array([0, 5, 20, 50, 100, 200, 300, 400, 500])
    bins = [sizes[(ages >= low) & (ages < high)] for low, high in pairwise(edges)]
    medians = [np.median(in_bin) if len(in_bin) else np.nan for in_bin in bins]

    figure = new_figure(5.5, 4.2)
    ax = figure.add_subplot()
    ax.scatter(ages, sizes, s=1, linewidths=0, alpha=0.4)
    ax.stairs(medians, edges, baseline=None, color="k", label="median")
    ax.set(xlabel="age of the spike (ms)", ylabel="|∂E/∂t|", yscale="log", title="1d")
    ax.legend()
    summary = f"the median falls from {medians[0]:.1e} under 5 ms to {medians[-1]:.1e} past 400 ms"
    numbers = {"pairs": request.pairs, "age_edges_ms": edges, "median_gradient": medians}
    return request.describe(summary, "it falls steeply with age", figure, **numbers)


def _random_trains(rng: np.random.Generator, count: int) -> tuple[Spikes, Spikes]:
    """A batch of output trains and one of desired trains, of 1 to 10 spikes before time zero."""
    lengths = rng.integers(1, _MOST_SPIKES + 1, (2, count, 1, 1))
    ages = rng.uniform(0, _OLDEST, (2, count, 1, _MOST_SPIKES))
    output, desired = np.where(np.arange(_MOST_SPIKES) < lengths, -ages, np.inf)
    return Spikes(output), Spikes(desired)

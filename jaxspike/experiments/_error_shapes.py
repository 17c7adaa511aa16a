"""Figure 1: the functions behind the error, and its gradient."""

from itertools import pairwise

import jax
import numpy as np

from .._io.report import Report, new_figure
from .._model.spikes import Spikes
from ..losses import impact_error
from ._setup import Request


def impact_shapes(request: Request) -> Report:
    figure, ages, peaks = new_figure(5.5, 4.2), np.linspace(0.01, 150, 3000), {}
    ax = figure.subplots()
    for beta, tau in ((1, 10), (10, 10), (1, 30), (10, 30), (50, 30), (10, 100)):
        impact = np.exp(-beta / ages - ages / tau) / tau
        ax.plot(ages, impact, label=f"β = {beta}, τ = {tau}")
        peaks[f"beta={beta},tau={tau}"] = ages[impact.argmax()]
    ax.set(xlabel="age of the spike (ms)", ylabel="f", title="1b: the impact of one spike (Eq 3)")
    ax.legend()
    summary = f"six shapes, which peak at {min(peaks.values()):.1f} to {max(peaks.values()):.1f} ms"
    return request.describe(summary, "PSP-like shapes", figure, peak_ms=peaks)


def gradient_by_age(request: Request) -> Report:
    rng, shape = np.random.default_rng(request.seed), (2, request.pairs, 1, 10)
    is_spike = np.arange(10) < rng.integers(1, 11, (*shape[:3], 1))
    output, desired = map(Spikes, np.where(is_spike, -rng.uniform(0, 500, shape), np.inf))
    by_times = jax.jit(jax.grad(impact_error))(output, desired, 0.0).times
    ages, sizes = (
        np.abs(np.asarray(x))[np.isfinite(output.times)] for x in (output.times, by_times)
    )
    edges = np.array([0, 5, 20, 50, 100, 200, 300, 400, 500])
    groups = [sizes[(ages >= low) & (ages < high)] for low, high in pairwise(edges)]
    medians = [np.median(group) if len(group) else np.nan for group in groups]

    figure = new_figure(5.5, 4.2)
    ax = figure.subplots()
    ax.scatter(ages, sizes, s=1, linewidths=0, alpha=0.4)
    ax.stairs(medians, edges, baseline=None, color="k", label="median")
    ax.set(xlabel="age of the spike (ms)", ylabel="|∂E/∂t|", yscale="log", title="1d")
    ax.legend()
    summary = f"the median falls from {medians[0]:.1e} under 5 ms to {medians[-1]:.1e} past 400 ms"
    numbers = {"pairs": request.pairs, "age_edges_ms": edges, "median_gradient": medians}
    return request.describe(summary, "it falls steeply with age", figure, **numbers)

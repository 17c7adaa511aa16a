"""Simulated cells to fit. They share no code with the library."""

import numpy as np
from scipy.signal import lfilter

STEP = 0.25  # ms


def poisson(rng, rate, duration):
    return np.sort(rng.uniform(0, duration, rng.poisson(rate * duration / 1000)))


def noisy_lif(inputs, weights, delays, duration, rng, drive=0.55, noise=0.15):
    """A leaky integrator with a hard reset, adaptation and coloured noise. Its threshold is 1."""
    steps = int(duration / STEP)
    jumps = np.zeros(steps + 200)
    for train, weight, delay in zip(inputs, weights, delays):
        np.add.at(jumps, np.int64((train + delay) / STEP), weight)
    kept = np.exp(-STEP / 4)
    jumps += noise * np.sqrt(1 - kept**2) * 2 * rng.standard_normal(len(jumps))
    voltage, adaptation, fired = 0.0, 0.0, []
    for step, current in enumerate(lfilter([1], [1, -kept], jumps)[:steps].tolist()):
        voltage += STEP / 10 * (current + drive - voltage - adaptation)
        adaptation *= 1 - STEP / 80
        if voltage > 1:
            voltage, adaptation = -0.3, adaptation + 0.2
            fired.append((step + rng.random()) * STEP)
    return np.array(fired)


def with_echoes(train, source, chance, lag, rng, mean_jitter=0.7):
    """`train`, and a spike after some of those of `source`."""
    echoed = source[rng.random(len(source)) < chance]
    return np.sort(np.append(train, echoed + lag + rng.gamma(2, mean_jitter / 2, len(echoed))))


def in_bursts(train, rng):
    return np.sort(np.concatenate([train + 4 * x + x * rng.random(len(train)) for x in range(3)]))

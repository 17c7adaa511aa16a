"""Draws the input of `poisson` on the device, so that a pair's loop never waits for the host.

The channels together are one Poisson process. So this draws the times of that process in order,
and then picks a channel for each spike, which needs no sort.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from .._common.types import Time
from .._engine.queue import Queue
from ._protocol import MODULATION

# In ms. It is a whole number of periods of the modulation, so every segment starts in phase.
INPUT_SEGMENT = 8000.0


def poisson_queue(
    key: PRNGKeyArray, channels: int, duration: Time, *, rate: float, sinusoidal: bool
) -> Queue:
    """One segment of input. `duration` is `INPUT_SEGMENT`, in the dtype that the times get."""
    # With evenly spaced phases the total rate is constant, and only the channels' shares swing.
    mean_rate = rate / 1000 * (0.5 if sinusoidal and channels > 1 else 1)  # of a channel, per ms
    expected = channels * mean_rate * INPUT_SEGMENT
    capacity = 16 * int((expected + 10 * expected**0.5) / 16 + 2)  # exceeded once in 1e20 segments
    gap_draws, channel_draws = jax.random.uniform(key, (2, capacity), duration.dtype)
    times = jnp.cumsum(-jnp.log1p(-gap_draws)) / (channels * mean_rate)
    if sinusoidal:
        sources = _modulated_sources(times, channel_draws, channels)
    else:
        sources = (channel_draws * channels).astype(jnp.int32)
    return Queue.padded(jnp.where(times < duration, times, jnp.inf), sources)


def _modulated_sources(
    times: Float[Array, " spikes"], draws: Float[Array, " spikes"], channels: int
) -> Int[Array, " spikes"]:
    """Picks a channel for each spike, in proportion to `1 + sin(angle + phase)` at its time."""
    angle = 2 * jnp.pi * MODULATION * times / 1000
    phases = 2 * jnp.pi * jnp.arange(channels)[:, None] / channels
    # This is the running sum of those shares over the channels, with the sine of the sum expanded.
    cumulative = (
        jnp.arange(1, channels + 1)[:, None]
        + jnp.sin(angle) * jnp.cos(phases).cumsum(0)
        + jnp.cos(angle) * jnp.sin(phases).cumsum(0)
    )
    return jnp.sum(cumulative[:-1] <= draws * channels, 0, dtype=jnp.int32)

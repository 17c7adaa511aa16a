"""Errors between spike trains, losses for classes and rates, and a likelihood, in plain `jnp`.

A loss is any differentiable function of spike times: the engine carries its derivative back to the
network. `van_rossum` is the example to copy for a new one, which must cope with the following.

**The signature.** `learn` and `OnlineRule` call `loss(output, desired, now)` at each update, and
differentiate its scalar result by `output.times`. Both are `Spikes` with one row for each desired
train, and hold the spikes of the `network.memory` before `now`. Any other argument needs a default,
or `functools.partial`. Under `jax.grad` of `simulate`, any signature will do.

**Only the past counts.** A spike at or after `now` must add nothing, so that the loss can also be
taken partway through a whole trial.

**Padding.** `Spikes.times` is `[channels, capacity]`, and each row is filled up with `inf`. A row
may hold no spike at all, and `output` and `desired` may differ in capacity. The result must not
depend on the capacity, since the online rule calls one loss with several.

**Gradients without NaN.** `jnp.where(is_spike, f(times), 0)` has the right value, but its gradient
is NaN wherever that of `f` is not finite, as at `inf`. So replace the padding first, and mask the
result as well:

    safe_times = jnp.where(is_spike, times, 0)
    terms = jnp.where(is_spike, f(safe_times), 0)

The same goes for a root or a quotient at zero, which equal trains often give.

**A moving origin.** The online rule counts time from the start of the current segment, so times may
be negative. Use only differences between times, such as the age `now - times`.

**Tracing.** A loss runs under `jit`, so it cannot branch on the spikes or select them with a mask.

A loss of spike times only moves spikes. To create them, see `shortfall` and `threshold_error`.
"""

from ._classification import first_spike_cross_entropy, max_potential_cross_entropy
from ._impact import impact_error, summed_impact_error
from ._likelihood import negative_log_likelihood
from ._rate import rate_penalty
from ._van_rossum import van_rossum

__all__ = [
    "first_spike_cross_entropy",
    "impact_error",
    "max_potential_cross_entropy",
    "negative_log_likelihood",
    "rate_penalty",
    "summed_impact_error",
    "van_rossum",
]

"""Errors between spike trains, losses for classes and rates, and a likelihood, in plain `jnp`."""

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

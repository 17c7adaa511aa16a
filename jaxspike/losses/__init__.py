"""Errors between spike trains, for classification and on rates, as plain `jnp` functions."""

from ._classification import first_spike_cross_entropy, max_potential_cross_entropy
from ._impact import impact_error, summed_impact_error
from ._rate import rate_penalty
from ._van_rossum import van_rossum

__all__ = [
    "first_spike_cross_entropy",
    "impact_error",
    "max_potential_cross_entropy",
    "rate_penalty",
    "summed_impact_error",
    "van_rossum",
]

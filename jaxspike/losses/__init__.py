"""Errors between spike trains, and for classification, as plain `jnp` functions."""

from ._classification import first_spike_cross_entropy, max_potential_cross_entropy
from ._impact import impact_error
from ._van_rossum import van_rossum

__all__ = ["first_spike_cross_entropy", "impact_error", "max_potential_cross_entropy", "van_rossum"]

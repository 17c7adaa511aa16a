"""Errors between spike trains, as plain `jnp` functions."""

from ._impact import impact_error

__all__ = ["impact_error"]

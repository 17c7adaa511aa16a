"""How finely the engine tells times apart."""

import jax.numpy as jnp
from jax import Array


def resolution(time: Array) -> Array:
    """The shortest step, about one float, which guarantees that a search ends."""
    return jnp.finfo(time.dtype).eps * (0.55 * jnp.abs(time) + 32)


def after(spike: Array, lag: Array) -> Array:
    """The end of a spike's refractory period, or its return as feedback. It is never at once."""
    return jnp.where(spike > -jnp.inf, spike + jnp.maximum(lag, resolution(spike)), spike)

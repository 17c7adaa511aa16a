"""How finely the engine tells times apart."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


def resolution(time: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The shortest step from `time`, about one float long. It guarantees that a search ends."""
    return jnp.finfo(time.dtype).eps * (0.55 * jnp.abs(time) + 32)


def after(spike: Float[Array, "..."], lag: Float[Array, "..."]) -> Float[Array, "..."]:
    """`spike + lag`, but always later than the spike. A spike at `-inf`, meaning none, stays so.

    It gives the end of a refractory period, or the arrival of a spike as feedback.
    """
    return jnp.where(spike > -jnp.inf, spike + jnp.maximum(lag, resolution(spike)), spike)

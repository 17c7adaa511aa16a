"""The paper's capped step."""

from functools import lru_cache

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float

from ..._common.checks import require_positive


def capped_step(
    cap: float = 0.01, rate: float = 1.0, schedule: optax.Schedule | None = None
) -> optax.GradientTransformation:
    """The paper's update: gradient descent with the gradient's length capped (Eq 14).

        w ← w - rate · g · min(1, cap / ‖g‖)

    Unlike `optax.clip_by_global_norm`, it gives a step of the full length for the huge or
    infinite gradient of a grazing spike.

    Args:
        cap: The greatest length of the gradient, over the whole network.
        rate: The learning rate, applied after the cap.
        schedule: A further factor on the step, as a function of the number of updates.

    Returns:
        An optax optimiser.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxspike as js
        >>> optimizer = js.capped_step(cap=0.5)
        >>> gradient = jnp.array([30.0, -40.0])
        >>> step, _ = optimizer.update(gradient, optimizer.init(gradient))
        >>> [round(x, 3) for x in step.tolist()]
        [-0.3, 0.4]
    """
    cap, rate = require_positive(cap, "cap"), require_positive(rate, "rate")
    return _steady_step(cap, rate) if schedule is None else _step(cap, lambda x: rate * schedule(x))


@lru_cache
def _steady_step(cap: float, rate: float) -> optax.GradientTransformation:
    """The same object for the same numbers, so that a second call of `learn` compiles nothing."""
    return _step(cap, rate)


def _step(cap: float, size: optax.ScalarOrSchedule) -> optax.GradientTransformation:
    def clip(gradient: optax.Updates, _params: optax.Params | None) -> optax.Updates:
        gradient = jax.tree.map(without_infinities, gradient)
        leaves = jax.tree.leaves(gradient)
        largest = jnp.stack([jnp.abs(leaf).max() for leaf in leaves]).max()
        # Dividing by the largest entry first keeps the squares from overflowing.
        scale = jnp.where(largest > 0, largest, 1)
        length = jnp.sqrt(sum(((leaf / scale) ** 2).sum() for leaf in leaves))
        return jax.tree.map(lambda leaf: leaf / scale * jnp.minimum(scale, cap / length), gradient)

    return optax.chain(optax.stateless(clip), optax.scale_by_learning_rate(size))


def without_infinities(gradient: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Limits entries to a size whose square, and whose reciprocal, float32 can hold."""
    return jnp.clip(gradient, -1e18, 1e18)

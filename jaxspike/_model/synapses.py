"""A matrix of connections: parameters only, as a pytree."""

from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from .._common.checks import is_traced, parameter, require_broadcast, require_matrix
from .._common.times import positive_time, time_parameter
from ..kernels import MacGregor
from ..kernels._base import Kernel, require_kernel
from .mask import as_mask, masked

Sharing = Literal["source", "target", "all"]


class Synapses(eqx.Module):
    """A matrix of connections, each with its own weight, delay and PSP.

    The arguments are those of `Layer`, which takes such a matrix as `recurrent`.
    """

    weights: Array
    delays: Array
    psp: Kernel
    mask: Array | None
    max_delay: float | None = eqx.field(static=True)
    share_delays: Sharing | None = eqx.field(static=True)

    def __init__(
        self,
        weights: ArrayLike,
        delays: ArrayLike = 0.5,
        psp: Kernel | None = None,
        *,
        mask: ArrayLike | None = None,
        max_delay: float | None = None,
        share_delays: Sharing | None = None,
    ):
        if share_delays not in (None, "source", "target", "all"):
            raise ValueError(f'share_delays must be "source", "target" or "all": {share_delays!r}')
        self.weights, self.mask = parameter(weights, "weights"), as_mask(mask)
        self.delays = time_parameter(delays, "delays", "non-negative")
        self.psp = MacGregor() if psp is None else psp
        self.max_delay = None if max_delay is None else float(positive_time(max_delay, "max_delay"))
        self.share_delays = share_delays
        Synapses._require_shapes(self)
        self._require_bounded(delays)
        self.weights, self.delays = masked(self.weights, self.mask), self._laid_out_delays()
        self.psp = self.psp._implied(psp is None)

    def _require_shapes(self) -> None:
        require_matrix(self.weights, "weights")
        require_broadcast(self.mask, self.weights.shape, "mask")
        require_kernel(self.psp, self.weights.shape, "psp")
        self._require_delays()

    def _require_delays(self) -> None:
        name = "delays" if self.share_delays is None else f"delays, shared by {self.share_delays},"
        require_broadcast(self._oriented_delays(), self._shape_of_delays, name)

    def _require_bounded(self, given: ArrayLike) -> None:
        if self.max_delay is None or is_traced(given):
            return
        with jax.ensure_compile_time_eval():
            longest = time_parameter(given, "delays", "non-negative").max()
            if longest > self.max_delay:
                raise ValueError(f"a delay of {longest:g} ms is over max_delay={self.max_delay:g}")

    @property
    def _shape_of_delays(self) -> tuple[int, int]:
        post, pre = self.weights.shape
        shapes = {None: (post, pre), "source": (1, pre), "target": (post, 1), "all": (1, 1)}
        return shapes[self.share_delays]

    def _oriented_delays(self) -> Array:
        """A vector has one delay a source, unless each target has one."""
        is_column = self.share_delays == "target" and self.delays.ndim == 1
        return self.delays[:, None] if is_column else self.delays

    def _laid_out_delays(self) -> Array:
        """With one entry for each delay that trains on its own."""
        if self.delays.shape == self._shape_of_delays:
            return self.delays
        return jnp.broadcast_to(self._oriented_delays(), self._shape_of_delays)

    @property
    def _each_delay(self) -> Array:
        """`[post, pre]`, even where they are shared."""
        return jnp.broadcast_to(self.delays, self.weights.shape)

    def _constrained(self) -> Self:
        """Within its mask and `max_delay`, which a plain optimiser does not know of."""
        synapses = self
        if self.mask is not None:
            synapses = eqx.tree_at(lambda x: x.weights, self, masked(self.weights, self.mask))
        if self.max_delay is not None:
            bounded = jnp.where(self.delays > self.max_delay, self.max_delay, self.delays)
            synapses = eqx.tree_at(lambda x: x.delays, synapses, bounded)
        return synapses

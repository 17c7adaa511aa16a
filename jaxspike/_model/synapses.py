"""`Synapses`: the weights, delays and PSPs of one matrix of connections, as a pytree.

A `Layer` is such a matrix, from its inputs, together with its neurons. It may hold a second one for
the connections among those neurons.
"""

from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import is_traced, parameter, require_broadcast, require_matrix
from .._common.times import positive_time, time_parameter
from ..kernels import MacGregor
from ..kernels._base import Kernel, require_kernel
from .mask import Mask, as_mask, masked

Sharing = Literal["source", "target", "all"]


class DefaultPSP(MacGregor):
    """The PSP of synapses that were given none. A layer puts its own default in its place."""

    def __init__(self, **constants: ArrayLike):
        super().__init__(**constants)


class Synapses(eqx.Module):
    """A matrix of connections, each with its own weight, delay and PSP.

    Pass it to a `Layer` as `recurrent`, to connect the layer's neurons with each other. A spike of
    neuron j at time tⱼ then adds this to the potential of neuron i, as an input does in Eq 1:

        weights[i, j] · psp(t − tⱼ − delays[i, j])

    Args:
        weights: `[post, pre]`; negative for inhibition.
        delays: In ms; a scalar, or broadcastable to `[post, pre]`. Recurrent ones must be positive.
        psp: The response to a spike. By default `kernels.MacGregor()`, but in `Layer.lif` the
            layer's own PSP.
        mask: Which connections exist; broadcastable to `[post, pre]`. The others have a weight
            of zero and no gradient.
        max_delay: In ms. Training makes no delay longer.
        share_delays: `"source"` for one delay a column, `"target"` for one a row, or `"all"`.
            `delays` is then a scalar or has that many values, and stays shared in training.

    Examples:
        Only the first neuron gets the input, and it makes the second one fire:

        >>> import jaxspike as js
        >>> feedback = js.Synapses([[0.0, 0.0], [9.0, 0.0]], delays=3.0)
        >>> network = js.Network([js.Layer([[9.0], [0.0]], recurrent=feedback)])
        >>> run = js.simulate(network, [[0.0]], 50.0)
        >>> [train.round(2).tolist() for train in run.output.to_trains()]
        [[1.98], [6.46]]
    """

    weights: Float[Array, "post pre"]
    delays: Float[Array, "#post #pre"]  # an axis along which they are shared has size one
    psp: Kernel
    mask: Mask | None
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
        self.weights = parameter(weights, "weights")
        self.mask = as_mask(mask)
        self.delays = time_parameter(delays, "delays", "non-negative")
        self.psp = DefaultPSP() if psp is None else psp
        self.max_delay = None if max_delay is None else float(positive_time(max_delay, "max_delay"))
        self.share_delays = share_delays
        Synapses._require_shapes(self)  # a Layer's own check needs fields that are not set yet
        self._require_within_max_delay(delays)
        self.weights = masked(self.weights, self.mask)
        self.delays = self._laid_out_delays()

    def _require_shapes(self) -> None:
        """Raises unless all arrays fit the weights. `checked_network` repeats this at every use."""
        require_matrix(self.weights, "weights")
        require_broadcast(self.mask, self.weights.shape, "mask")
        require_kernel(self.psp, self.weights.shape, "psp")
        name = "delays" if self.share_delays is None else f"delays, shared by {self.share_delays},"
        require_broadcast(self._oriented_delays(), self._shape_of_delays, name)

    def _require_within_max_delay(self, delays: ArrayLike) -> None:
        """Checks the constructor's argument, since under `jit` the stored array may be traced."""
        if self.max_delay is None or is_traced(delays):
            return
        with jax.ensure_compile_time_eval():
            longest = time_parameter(delays, "delays", "non-negative").max()
            if longest > self.max_delay:
                raise ValueError(f"a delay of {longest:g} ms is over max_delay={self.max_delay:g}")

    @property
    def _shape_of_delays(self) -> tuple[int, int]:
        """The shape in which the delays are stored: one entry for each that trains on its own."""
        post, pre = self.weights.shape
        shapes = {None: (post, pre), "source": (1, pre), "target": (post, 1), "all": (1, 1)}
        return shapes[self.share_delays]

    def _oriented_delays(self) -> Float[Array, "..."]:
        """The delays, ready to broadcast. A vector is a row, unless they are shared by target."""
        is_column = self.share_delays == "target" and self.delays.ndim == 1
        return self.delays[:, None] if is_column else self.delays

    def _laid_out_delays(self) -> Float[Array, "#post #pre"]:
        """The delays in `_shape_of_delays`; the same object if they have that shape already."""
        if self.delays.shape == self._shape_of_delays:
            return self.delays
        return jnp.broadcast_to(self._oriented_delays(), self._shape_of_delays)

    @property
    def _delay_matrix(self) -> Float[Array, "post pre"]:
        """The delay of every synapse, with shared ones repeated."""
        return jnp.broadcast_to(self.delays, self.weights.shape)

    def _constrained(self) -> Self:
        """These synapses with `mask` and `max_delay` enforced, which a plain optimiser ignores."""
        synapses = self
        if self.mask is not None:
            synapses = eqx.tree_at(lambda x: x.weights, self, masked(self.weights, self.mask))
        if self.max_delay is not None:
            bounded = jnp.where(self.delays > self.max_delay, self.max_delay, self.delays)
            synapses = eqx.tree_at(lambda x: x.delays, synapses, bounded)
        return synapses

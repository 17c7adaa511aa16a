"""`Current`: analog input that varies in time."""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import parameter, require_positive
from .._common.times import milliseconds
from .network import Network


class Current(eqx.Module):
    """A current into a layer of LIF neurons, for the argument `current` of `simulate`.

    It adds to the layer's `bias`, and like that is given as the potential at which it would settle.
    It is constant within each step, and zero after the last. The spikes are still exact, and they
    are differentiable by the values.

    Args:
        values: `[steps, neurons]`, from time zero on. A single column drives all neurons.
        step: The length of a step, in ms.

    Examples:
        Twice the threshold, from 10 ms on, makes the neuron fire tau_mem · ln 2 later:

        >>> import jaxspike as js
        >>> network = js.Network([js.Layer.lif([[0.0]], tau_mem=10.0)])
        >>> run = js.simulate(network, [[]], 50.0, current=js.Current([[0.0], [2.0]], 10.0))
        >>> run.output.to_trains()[0].round(2).tolist()
        [16.93]
    """

    values: Float[Array, "*batch steps neurons"]
    step: float = eqx.field(static=True)

    def __init__(self, values: ArrayLike, step: float = 1.0):
        self.values = parameter(values, "a Current's values")
        self.step = require_positive(milliseconds(step, "step"), "step")
        if self.values.ndim < 2 or 0 in self.values.shape:
            raise ValueError(
                f"a Current's values must be [steps, neurons], not {self.values.shape}"
            )

    @property
    def _edges(self) -> Float[Array, " edges"]:
        """The times at which it changes."""
        return jnp.asarray(np.arange(self.values.shape[-2] + 1) * self.step, self.values.dtype)

    def _changes(self, neurons: int) -> Float[Array, "*batch edges neurons"]:
        changes = jnp.diff(self.values, axis=-2, prepend=0, append=0)
        return jnp.broadcast_to(changes, (*changes.shape[:-1], neurons))


Currents = tuple[Current | None, ...]  # one for each layer


def as_currents(current: Current | Mapping[int, Current] | None, network: Network) -> Currents:
    """Checks the argument `current` of one trial."""
    layers = network.layers
    by_index = {} if current is None else current if isinstance(current, Mapping) else {0: current}
    currents: list[Current | None] = [None] * len(layers)
    for index, one in by_index.items():
        if not isinstance(one, Current):
            raise ValueError("current must be a Current(values, step), or a dict of them by layer")
        if not isinstance(index, int | np.integer) or not -len(layers) <= index < len(layers):
            raise ValueError(f"current is for layer {index!r}, but there are {len(layers)} layers")
        shape, layer = one.values.shape, layers[index]
        if len(shape) > 2:
            raise ValueError(f"current is a batch {shape}: map over it with jax.vmap")
        if shape[1] not in (1, layer.size):
            raise ValueError(f"current has {shape[1]} columns, for a layer of {layer.size} neurons")
        if currents[index] is not None:
            raise ValueError(f"current names layer {index % len(layers)} twice")
        currents[index] = one
    return tuple(currents)

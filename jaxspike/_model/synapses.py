"""`Synapses`: one projection, with its weights, delays and PSP, as a pytree."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import is_traced, require_broadcast
from .._common.times import positive_time, time_parameter
from ..kernels import MacGregor
from ..kernels._base import Kernel, require_kernel
from .connectivity import Connectivity, Weights, as_connectivity, as_weights
from .mask import Mask, as_mask, masked, require_mask

Sharing = Literal["source", "target", "all"]
Source = int | Literal["input"]

Module = TypeVar("Module", bound=eqx.Module)


class DefaultPSP(MacGregor):
    """The PSP of synapses that were given none. A layer puts its own default in its place."""

    def __init__(self, **constants: ArrayLike):
        super().__init__(**constants)


class Synapses(eqx.Module):
    """A projection: connections from one source, each with a weight, a delay and a PSP.

    Give it to a `Layer` as `recurrent`, to connect the layer's neurons with each other. Or list it
    in the `synapses` of a layer or a `Readout`, with any `source`. A spike of neuron j at time tⱼ
    then adds this to the potential of neuron i, as an input does in Eq 1:

        weights[i, j] · psp(t − tⱼ − delays[i, j])

    Args:
        weights: `[post, pre]`, negative for inhibition; or a `Conv`, a `Pool` or a `Sparse`.
        delays: In ms; one for all synapses, or broadcastable to the weights for one each. Those
            from the same layer or a later one must be positive.
        psp: The response to a spike. By default `kernels.MacGregor()`, but in `Layer.lif` the
            layer's own PSP.
        source: `"input"`, or the index of a layer. By default the layer before.
        mask: Which connections exist; broadcastable to the weights. The others have a weight of
            zero and no gradient.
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

        The input skips a silent layer:

        >>> skip = js.Synapses([[5.0]], source="input")
        >>> network = js.Network([js.Layer.lif([[0.0]]), js.Layer.lif([[1.0]], synapses=[skip])])
        >>> js.simulate(network, [[0.0]], 50.0).output.counts.tolist()
        [1]
    """

    weights: Weights
    delays: Float[Array, "..."]  # a scalar, or one a parameter; an axis that shares has size one
    psp: Kernel
    mask: Mask | None
    max_delay: float | None = eqx.field(static=True)
    share_delays: Sharing | None = eqx.field(static=True)
    source: Source | None = eqx.field(static=True)

    def __init__(
        self,
        weights: ArrayLike | Connectivity,
        delays: ArrayLike = 0.5,
        psp: Kernel | None = None,
        *,
        source: Source | None = None,
        mask: ArrayLike | None = None,
        max_delay: float | None = None,
        share_delays: Sharing | None = None,
    ):
        if share_delays not in (None, "source", "target", "all"):
            raise ValueError(f'share_delays must be "source", "target" or "all": {share_delays!r}')
        self.weights = as_weights(weights)
        self.mask = as_mask(mask, self.weights)
        delays = self._connectivity._aligned(delays)
        self.delays = time_parameter(delays, "delays", "non-negative")
        self.psp = DefaultPSP() if psp is None else psp
        self.max_delay = None if max_delay is None else float(positive_time(max_delay, "max_delay"))
        self.share_delays, self.source = share_delays, _as_source(source)
        self._require_shapes()
        self._require_within_max_delay(delays)
        self.weights = masked(self.weights, self.mask)
        self.delays = self._laid_out_delays()

    @property
    def _connectivity(self) -> Connectivity:
        return as_connectivity(self.weights)

    def _require_shapes(self) -> None:
        """Raises unless all arrays fit the weights. `checked_network` repeats this at every use."""
        connectivity = self._connectivity
        connectivity._require_shapes("weights")
        require_mask(self.mask, self.weights)
        require_kernel(self.psp, self.weights.shape, "psp")
        if self.share_delays is not None:
            name = f"delays, shared by {self.share_delays},"
            require_broadcast(self._oriented_delays(), self._shape_of_delays, name)
        else:
            is_grid = self.delays.ndim == len(connectivity._grid)
            shape = connectivity._grid if is_grid else self._shape_of_delays
            require_broadcast(self.delays, shape, "delays")

    def _require_within_max_delay(self, delays: ArrayLike) -> None:
        """Checks the constructor's argument, since under `jit` the stored array may be traced."""
        if self.max_delay is None or is_traced(delays):
            return
        with jax.ensure_compile_time_eval():
            longest = time_parameter(delays, "delays", "non-negative").max(initial=0)
            if longest > self.max_delay:
                raise ValueError(f"a delay of {longest:g} ms is over max_delay={self.max_delay:g}")

    @property
    def _shape_of_delays(self) -> tuple[int, ...]:
        """The shape of delays that are not one scalar: an entry for each that trains on its own."""
        if self.share_delays is None:
            return self._connectivity._parameters.shape
        kept = {"target": 0, "source": 1, "all": None}[self.share_delays]
        return tuple(x if axis == kept else 1 for axis, x in enumerate(self._connectivity._grid))

    def _oriented_delays(self) -> Float[Array, "..."]:
        """The delays, with a vector of shared ones along the axis that they belong to."""
        if self.delays.ndim != 1:
            return self.delays
        shape = [1] * len(self._shape_of_delays)
        shape[self.share_delays != "target"] = -1
        return self.delays.reshape(shape)

    def _laid_out_delays(self) -> Float[Array, "..."]:
        """The delays as they are stored; the same object if they are so already."""
        if self.delays.shape == self._shape_of_delays:
            return self.delays
        if self.share_delays is not None:
            return jnp.broadcast_to(self._oriented_delays(), self._shape_of_delays)
        is_one_for_many = not self.delays.ndim and math.prod(self._shape_of_delays) != 1
        return self.delays if is_one_for_many else self._connectivity._per_parameter(self.delays)

    def _constrained(self) -> "Synapses":
        """These synapses with `mask` and `max_delay` enforced, which a plain optimiser ignores."""
        delays = self.delays
        if self.max_delay is not None:
            delays = jnp.where(delays > self.max_delay, self.max_delay, delays)
        return replaced(self, weights=masked(self.weights, self.mask), delays=delays)

    def _as_matrices(self, user: str) -> "Synapses":
        """The same synapses as they act, with whole matrices of weights and delays for `user`."""
        acting, connectivity = self._constrained(), self._connectivity
        connectivity._require_small(user)
        delays = connectivity._per_parameter(acting.delays)
        # Where there is no synapse, any delay that occurs will do.
        fill = jax.lax.stop_gradient(delays).max() if delays.size else 1.0
        return replaced(
            self,
            weights=acting._connectivity.to_dense(),
            delays=connectivity._as_matrix(delays, fill),
            mask=None,
            max_delay=None,
            share_delays=None,
        )


def _as_source(source: Any) -> Source | None:
    if source is None:
        return None
    if isinstance(source, str) and source == "input":
        return "input"
    if np.ndim(source) or np.asarray(source).dtype.kind not in "iu" or source < 0:
        raise ValueError(f'source must be "input" or the index of a layer from 0, not {source!r}')
    return int(source)


def as_projections(synapses: Iterable[Synapses] | Synapses) -> tuple[Synapses, ...]:
    """The checked argument `synapses` of a layer or a readout."""
    listed = tuple(synapses) if isinstance(synapses, Iterable) else (synapses,)
    if not all(isinstance(x, Synapses) for x in listed):
        raise ValueError('synapses must be a list, as in [Synapses(weights, source="input")]')
    return listed


def from_fields(kind: type[Module], **fields: object) -> Module:
    """A module with these very fields, which need not be arrays: its constructor is not run."""
    module = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module


def replaced(module: Module, **changes: object) -> Module:
    """A copy with some fields changed. Unlike `eqx.tree_at`, it can change static ones too."""
    fields = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}
    return from_fields(type(module), **(fields | changes))

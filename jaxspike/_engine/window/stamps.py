"""Looks up the weight, the delay and the kernel of each spike in a chunk.

In Eq 1 these belong to the spike's synapse, and are looked up by its source. Eq 2 replaces each
wᵢ ξᵢ with wᵢⱼ ξᵢ, so that every spike j has a weight of its own. Such a constant, stored for each
slot of a queue, is the spike's *stamp*:

    by source   [neurons, sources, ...]
    stamps      [neurons, slots, ...]

The online rule needs stamps, since its weights change while spikes still act. A CPU also uses them
for speed, since a chunk of stamps is one slice.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree

from ..._common.types import Index
from ..._xla.arrays import take
from ..._xla.platforms import on_cpu
from ..queue import Queue
from .potential import BySummand, Constants, Neuron

NO_STAMPS = Constants(None, None, None, None)  # None, or a leaf of None, means "by source"

Tree = TypeVar("Tree")
Sources = Int[Array, "..."]


def by_spike(
    constant: Float[Array, "neurons sources *others"], sources: Int[Array, " slots"]
) -> Float[Array, "neurons slots *others"] | None:
    """The stamps of spikes from these `sources`. None, if all sources share one value."""
    if constant.shape[1] == 1:
        return None
    if len(sources) == 1:
        return lax.dynamic_index_in_dim(constant, sources[0], 1, allow_negative_indices=False)
    return constant.at[:, sources].get(mode="clip", wrap_negative_indices=False)


def stamps_for_speed(neurons: Neuron, incoming: Queue) -> tuple[Constants, ...]:
    """Looks the constants up once for every input, so that no step of the search has to."""
    return tuple(
        jax.tree.map(lambda constant: by_spike(constant, incoming.sources), pathway.constants)
        if on_cpu() and pathway.kind == "input" and pathway.arity == 1 and chunk > 1
        else NO_STAMPS
        for pathway, chunk in zip(neurons.synaptic, neurons.layout.chunks)
    )


class Lookup(NamedTuple):
    """The spikes of one chunk, as one neuron sees them."""

    neuron: Index | None  # its row in the stamps
    start: Index | int  # the chunk's first slot
    sources: Sources

    def constants(self, by_source: Tree, stamps: PyTree) -> Tree:
        """Each spike's value of every leaf: its stamp if it has one, and else its source's."""

        def of_leaf(by_source: Array, stamps: Array | None = None) -> BySummand:
            if stamps is None:
                return take(by_source, self.sources)
            return self._slice(stamps).reshape(self.sources.shape)

        if stamps is None:
            return jax.tree.map(of_leaf, by_source)
        return jax.tree.map(of_leaf, by_source, stamps)

    def weights(
        self,
        by_source: Float[Array, "*sources"],
        stamps: Float[Array, "neurons slots ..."] | None,
        partners: Sequence[Sources],
    ) -> BySummand:
        """`constants` for weights. In an n-ary term they also depend on the `partners` in a tuple.

        The first spike of the tuple then has the stamp, which holds a weight for all partners.
        """
        if not partners:
            return self.constants(by_source, stamps)
        if stamps is None:
            return take(by_source, flat_index([self.sources, *partners], by_source))
        offsets = jnp.arange(self.sources.size, dtype=jnp.int32).reshape(self.sources.shape)
        return take(self._slice(stamps), flat_index([offsets, *partners], by_source))

    def _slice(
        self, stamps: Float[Array, "neurons slots *others"]
    ) -> Float[Array, "1 chunk *others"]:
        assert self.neuron is not None
        corner = [self.neuron, self.start, *[jnp.int32(0)] * (stamps.ndim - 2)]
        sizes = 1, self.sources.size, *stamps.shape[2:]
        return lax.dynamic_slice(stamps, corner, sizes, allow_negative_indices=False)


def flat_index(indices: Sequence[Sources], weights: Float[Array, "*sources"]) -> Sources:
    """The index of `weights[indices]` in `weights.ravel()`. All its axes have one length."""
    flat, *later = indices
    for index in later:
        flat = flat * weights.shape[-1] + index
    return flat

"""How each remembered spike of a layer moves with its causes.

A spike's row is computed once, when it fires (Eq 11). An update then only chains the rows
(Eq 12 to 16), and evaluates no kernel.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._engine.queue import Queue
from ..._engine.window.perturbation import Totals, pull_back
from ..._engine.window.potential import Neuron, Seen
from ..._xla.arrays import add_from, get, put, when
from .steps import without_infinities


class Row(NamedTuple):
    """The derivatives of one spike time. Logs are as they stood just before it."""

    by_weights: tuple[Array, ...]  # of its neuron, by projection
    by_own: Array  # by the times in its layer's log
    by_source: Array | None  # by those in the log of the layer before; input times are given
    source_count: Array  # `fired` of the layer before


class Ledger(NamedTuple):
    """A ring of rows, one for each place in the log."""

    rows: Row
    fired: Array  # spikes in this stretch; the oldest row is at this place of the ring

    @classmethod
    def empty(cls, weights: tuple[Array, ...], size: int, source_size: int | None) -> "Ledger":
        def blank(*shape: int) -> Array:
            return jnp.zeros((size, *shape), weights[0].dtype)

        by_source = None if source_size is None else blank(source_size)
        by_weights = tuple(blank(*matrix.shape[1:]) for matrix in weights)
        return cls(
            Row(by_weights, blank(size), by_source, jnp.zeros(size, jnp.int32)), jnp.int32(0)
        )

    def record(
        self, neuron: Neuron, seen: Seen, time: Array, source_count: Array, simplified: bool
    ) -> "Ledger":
        nothing: Any = jax.tree.map(lambda _: None, neuron)
        weighted = zip(nothing.pathways[:-1], neuron.pathways)
        wanted = [replace(blank, weights=jnp.zeros_like(x.weights)) for blank, x in weighted]
        totals = Totals(
            replace(nothing, pathways=(*wanted, nothing.pathways[-1])),
            None if self.rows.by_source is None else jnp.zeros_like(seen.incoming.times),
            jnp.zeros_like(seen.own.times),
        )
        by_neuron, by_source, by_own = pull_back(
            neuron, seen, time, jnp.ones_like(time), totals, simplified
        )
        assert by_own is not None
        row = Row(
            tuple(pathway.weights for pathway in by_neuron.pathways[:-1]),
            by_own[: seen.own.capacity],
            None if by_source is None else by_source[: seen.incoming.capacity],
            source_count,
        )
        return Ledger(put(self.rows, self._place(0), row), self.fired + 1)

    def chain(
        self, log: Queue, first: Array, by_spikes: Array, source_count: Array, weights: tuple
    ) -> tuple[tuple[Array, ...], Array | None]:
        """From derivatives by the log's spikes from `first` on, those by weights and sources."""
        size, dtype = log.capacity, by_spikes.dtype
        source_size = 0 if self.rows.by_source is None else self.rows.by_source.shape[1]

        # Both vectors have blanks in front, which take the shares of spikes that have left a log.
        def add_row(place: Array, cotangent: Array, sums: tuple) -> tuple:
            by_weights, by_spikes, by_sources = sums
            row, neuron = get(self.rows, self._place(place)), get(log.sources, place)
            by_weights = tuple(
                add_from(total, neuron, cotangent * part[None])
                for total, part in zip(by_weights, row.by_weights)
            )
            if source_size:
                start = jnp.maximum(source_size - (source_count - row.source_count), 0)
                by_sources = add_from(by_sources, start, cotangent * row.by_source)
            return by_weights, add_from(by_spikes, place, cotangent * row.by_own), by_sources

        def step_back(done: Array, sums: tuple) -> tuple:
            place = size - 1 - done
            cotangent = without_infinities(get(sums[1], size + place))
            return when(cotangent != 0, lambda sums: add_row(place, cotangent, sums), sums)

        sums = (
            jax.tree.map(jnp.zeros_like, weights),
            jnp.pad(by_spikes, (size, 0)),
            jnp.zeros(2 * source_size, dtype) if source_size else None,
        )
        by_weights, _, by_sources = lax.fori_loop(jnp.int32(0), size - first, step_back, sums)
        return by_weights, None if by_sources is None else by_sources[source_size:]

    def restart(self, source_count: Array) -> "Ledger":
        """The same ledger with the oldest row first, as every stretch begins."""
        order = self._place(jnp.arange(len(self.rows.source_count), dtype=jnp.int32))
        rows = jax.tree.map(lambda x: x[order], self.rows)
        return Ledger(rows._replace(source_count=rows.source_count - source_count), jnp.int32(0))

    def _place(self, in_log: Array | int) -> Array:
        return lax.rem(self.fired + in_log, jnp.int32(len(self.rows.source_count)))

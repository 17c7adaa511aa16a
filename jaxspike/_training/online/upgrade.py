"""Reads the state that `learn` stored in checkpoints of versions 1 and 2.

There a layer had one ledger, with a row for each slot of its log, and only weights were trained.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, PyTree, Shaped

from ..._common.checks import power_of_two
from ..._engine.queue import PADDING, SLACK, Queue
from ..._engine.window.locate import Activity
from ..._engine.window.search_state import Search
from ..._engine.window.stamps import NO_STAMPS
from ..._model.layer import Layer
from .ledger import FORGOTTEN, Ledger, Row
from .state import LayerState, OnlineState


class _StoredLayer(NamedTuple):
    """In the order of the file. The arrays are NumPy's, where today's state has JAX's."""

    clock: PyTree
    has_found: PyTree
    ready: PyTree  # the end of the refractory period
    log: Queue
    waiting: PyTree
    weight_stamps: tuple[PyTree, ...]
    by_weights: tuple[PyTree, ...]
    by_own: PyTree  # `[slots, slots]`: by the log as it stood just before each spike
    by_source: PyTree
    source_serial: PyTree
    ring_start: PyTree  # always zero


def stored_layout(state: OnlineState) -> OnlineState:
    """A pytree with the structure that a fresh `state` had in those versions."""

    def of_layer(layer: LayerState) -> _StoredLayer:
        by_pathway = (0,) * len(layer.stamps)
        one_leaf_each = _StoredLayer._make([0] * len(_StoredLayer._fields))
        return one_leaf_each._replace(
            log=layer.log,
            weight_stamps=by_pathway,
            by_weights=by_pathway,
            by_source=layer.ledger.rows.by_source,
        )

    return eqx.tree_at(lambda x: x._layers, state, tuple(map(of_layer, state._layers)))


def upgraded(stored: OnlineState, lag: float, max_recent: int) -> tuple[OnlineState, int]:
    """The state, and the `max_recent` to which all its buffers must still grow.

    The neurons of a layer shared one capacity, so one of them may need more than `max_recent`.
    """
    old_layers: PyTree = stored._layers  # of `_StoredLayer`
    for old in old_layers:
        times, sources = old.log
        is_remembered = (times > -float(stored._memory) - lag - SLACK) & (times < np.inf)
        max_recent = max(max_recent, power_of_two(np.bincount(sources, is_remembered).max()))
    layers = tuple(
        _upgraded_layer(old, layer, max_recent)
        for old, layer in zip(old_layers, stored.network.layers)
    )
    return replace(stored, _layers=layers), max_recent


def _upgraded_layer(old: _StoredLayer, layer: Layer, capacity: int) -> LayerState:
    times, sources = jax.tree.map(lambda x: x[:-PADDING], old.log)
    is_spike = times > -np.inf
    serials: PyTree = np.where(is_spike, np.arange(-len(times), 0), FORGOTTEN).astype(np.int32)
    rows = Row(old.by_weights, old.by_own, old.by_source, sources, serials, old.source_serial)
    by_neuron = [np.flatnonzero((sources == x) & is_spike)[-capacity:] for x in range(layer.size)]
    own: PyTree = np.stack([_padded(times[slots], capacity, -np.inf) for slots in by_neuron])
    latest: PyTree = np.where(own[:, -1] > -np.inf, own[:, -1], old.ready - layer.refractory)
    groups = [rows] if layer.recurrent else [_rows_of_neuron(rows, x, capacity) for x in by_neuron]
    oldest: PyTree = np.zeros(len(groups), np.int32)
    return LayerState(
        activity=Activity(Search.at(old.clock)._replace(has_found=old.has_found), latest),
        log=old.log,
        own=None if layer.recurrent else own,
        waiting=old.waiting,
        stamps=tuple(NO_STAMPS._replace(weights=x[:, :-PADDING]) for x in old.weight_stamps),
        ledger=Ledger(jax.tree.map(lambda *x: np.stack(x), *groups), oldest),
    )


def _rows_of_neuron(rows: Row, slots: Int[np.ndarray, " spikes"], capacity: int) -> Row:
    """The ledger of one neuron, whose spikes are in these `slots` of its layer's log."""
    by_own = np.zeros((len(slots), capacity), rows.by_own.dtype)
    for rank, slot in enumerate(slots):
        by_own[rank, capacity - rank :] = rows.by_own[slot, slots[:rank] - slot]
    its_rows = jax.tree.map(lambda x: x[slots], rows)._replace(by_own=by_own)
    padded = jax.tree.map(lambda x: _padded(x, capacity, 0), its_rows)
    serials = _padded(its_rows.serial, capacity, FORGOTTEN)
    return padded._replace(member=0 * padded.member, serial=serials)


def _padded(
    values: Shaped[np.ndarray, "rows *row"], capacity: int, blank: float
) -> Shaped[np.ndarray, "capacity *row"]:
    in_front = [(capacity - len(values), 0)] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, in_front, constant_values=blank)

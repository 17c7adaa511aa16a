"""Reads the state that `learn` stored in checkpoints of versions 1 and 2.

There a layer had one ledger, with a row for each place in its log, and only weights were trained.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._common.checks import power_of_two
from ..._engine.queue import PADDING, SLACK, Queue
from ..._engine.window.locate import Activity
from ..._engine.window.potential import Constants
from ..._engine.window.search import Search
from ..._model.layer import Layer
from .ledger import FORGOTTEN, Ledger, Row
from .state import LayerState, OnlineState


class _StoredLayer(NamedTuple):
    """In the order of the file."""

    clock: Any
    found: Any
    ready: Any  # the end of the refractory period
    log: Queue
    waiting: Any
    stamps: tuple
    by_weights: tuple
    by_own: Any  # `[places, places]`: by the log as it stood just before each spike
    by_source: Any
    source_serial: Any
    ring_start: Any  # always zero


def stored_layout(state: OnlineState) -> OnlineState:
    """A pytree with the structure that a fresh `state` had in those versions."""

    def of_layer(layer: LayerState) -> _StoredLayer:
        by_part, by_source = (0,) * len(layer.stamps), layer.ledger.rows.by_source
        return _StoredLayer(0, 0, 0, layer.log, 0, by_part, by_part, 0, by_source, 0, 0)

    return replace(state, _layers=tuple(map(of_layer, state._layers)))  # type: ignore[arg-type]


def upgraded(stored: OnlineState, lag: float, max_recent: int) -> tuple[OnlineState, int]:
    """The state, and the `max_recent` to which all its buffers must still grow.

    The neurons of a layer shared their room, so one of them may need more than `max_recent`.
    """
    old: Any = stored._layers
    for layer in old:
        times, sources = layer.log
        counts = (times > -stored.network.memory - lag - SLACK) & (times < np.inf)
        max_recent = max(max_recent, power_of_two(np.bincount(sources, counts).max()))
    layers = tuple(_layer(x, y, max_recent) for x, y in zip(old, stored.network.layers))
    return replace(stored, _layers=layers), max_recent


def _layer(old: _StoredLayer, layer: Layer, room: int) -> LayerState:
    times, sources = jax.tree.map(lambda x: x[:-PADDING], old.log)
    serials: Any = np.where(times > -np.inf, np.arange(-len(times), 0), FORGOTTEN).astype(np.int32)
    rows: Any = Row(old.by_weights, old.by_own, old.by_source, sources, serials, old.source_serial)
    places = [np.flatnonzero((sources == x) & (times > -np.inf))[-room:] for x in range(layer.size)]
    own: Any = np.stack([_padded(times[x], room, -np.inf) for x in places])
    latest: Any = np.where(own[:, -1] > -np.inf, own[:, -1], old.ready - layer.refractory)
    groups = [rows] if layer.recurrent else [_rows_of_neuron(rows, x, room) for x in places]
    oldest: Any = np.zeros(len(groups), np.int32)
    return LayerState(
        activity=Activity(Search.at(old.clock)._replace(found=old.found), latest),
        log=old.log,
        own=None if layer.recurrent else own,
        waiting=old.waiting,
        stamps=tuple(Constants(x[:, :-PADDING], None, None, None) for x in old.stamps),
        ledger=Ledger(jax.tree.map(lambda *x: np.stack(x), *groups), oldest),
    )


def _rows_of_neuron(rows: Any, places: np.ndarray, room: int) -> Row:
    by_own = np.zeros((len(places), room), rows.by_own.dtype)
    for index, place in enumerate(places):
        by_own[index, room - index :] = rows.by_own[place, places[:index] - place]
    mine = jax.tree.map(lambda x: x[places], rows)._replace(by_own=by_own)
    padded = jax.tree.map(lambda x: _padded(x, room, 0), mine)
    return padded._replace(member=0 * padded.member, serial=_padded(mine.serial, room, FORGOTTEN))


def _padded(values: np.ndarray, room: int, blank: float) -> np.ndarray:
    in_front = [(room - len(values), 0)] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, in_front, constant_values=blank)

"""Collapses the stages between two nodes of neurons into weights and delays.

Convolutions and pooling keep their form where the model has one for them. Any other route is
multiplied out as a sparse matrix.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from ..._model.connectivity import Connectivity, Conv, Pool, Sparse
from .stages import Stage

_SMALL = 2**16  # entries of a matrix that stays dense however empty it is


class Projection(NamedTuple):
    weights: np.ndarray | Connectivity
    delays: np.ndarray | float  # in the graph's unit of time
    mask: np.ndarray | None = None

    @property
    def strongest(self) -> float:
        return np.abs(*jax.tree.leaves(self.weights)).max(initial=0)

    @property
    def excitation(self) -> np.ndarray | float:
        """The sum of each neuron's positive weights, or a bound on it."""
        if isinstance(self.weights, Connectivity):
            return self.strongest * self.weights.shape[1]
        return np.maximum(self.weights, 0).sum(1)


def collapse(stages: Sequence[Stage], size: int) -> list[Projection]:
    """The projections from `size` channels through these stages, of which the last is a scale."""
    kept = _in_own_form(stages)
    return [kept] if kept else list(_multiplied_out(stages, size))


def _in_own_form(stages: Sequence[Stage]) -> Projection | None:
    """One matrix or convolution, with any pooling around it. None for other routes."""
    maps: list[Stage] = []
    delay, scale = 0.0, np.ones(1)
    for stage in stages:
        if stage.kind == "scale":
            scale = scale * stage.values
        elif np.ptp(stage.values if stage.kind == "delay" else scale):
            return None
        elif stage.kind == "delay":
            delay += stage.values[0]
        else:
            maps, scale = [*maps, stage], scale[:1]
    pool = maps.pop(0).values if len(maps) > 1 and _tiles(maps[0]) else None
    if len(maps) == 2 and isinstance(maps[0].values, Conv) and _tiles(maps[1]):
        maps = [maps[0]._replace(values=_pooled(maps[0].values, maps[1].values))]
    if len(maps) != 1:
        return None
    _, weights, mask = maps[0]
    (array,) = jax.tree.leaves(weights)
    by_channel = scale.reshape(len(array), -1) * (float(pool.kernel.max()) if pool else 1)
    if np.ptp(by_channel, 1).any():
        return None
    weights = jax.tree.map(lambda x: (by_channel[:, 0] * x.T).T, weights)
    return Projection(
        Pool(weights, pool.input_shape, pool.stride) if pool else weights, delay, mask
    )


def _tiles(stage: Stage) -> bool:
    """Whether it pools without overlaps or gaps."""
    pool = stage.values
    return stage.kind == "pool" and pool.stride == pool.kernel.shape[2:] and not any(pool.padding)


def _pooled(conv: Conv, pool: Conv) -> Conv:
    """A convolution and then pooling, as one convolution with a wider kernel and stride."""
    stride = np.array(conv.stride)
    span = conv.dilation * (np.array(conv.kernel.shape[2:]) - 1) + 1
    kernel = np.zeros((*conv.kernel.shape[:2], *(span + stride * pool.stride - stride)))
    for start in stride * list(np.ndindex(pool.stride)):
        kernel[:, :, *map(slice, start, start + span, conv.dilation)] += conv.kernel
    return Conv(kernel * pool.kernel.max(), conv.input_shape, stride * pool.stride, conv.padding)


def _multiplied_out(stages: Sequence[Stage], size: int) -> Iterator[Projection]:
    """One projection, or more if two neurons are joined with several delays."""
    # A column of the matrix is a tap: a source, as it was some delay ago.
    matrix, sources, lags = sparse.eye_array(size).tocoo(), np.arange(size), np.zeros(size)
    for stage in stages:
        if stage.kind == "delay":
            pairs = sources[matrix.col] + 1j * (lags[matrix.col] + stage.values[matrix.row])
            pairs, taps = np.unique(pairs, return_inverse=True)
            sources, lags = pairs.real.astype(int), pairs.imag
            matrix = sparse.coo_array(
                (matrix.data, (matrix.row, taps)), (matrix.shape[0], len(lags))
            )
        else:
            matrix = (stage.matrix() @ matrix).tocoo()
    shape, left = (matrix.shape[0], size), np.arange(matrix.nnz)
    synapses = np.ravel_multi_index((matrix.row, sources[matrix.col]), shape)
    while True:
        _, firsts = np.unique(synapses[left], return_index=True)
        taken, left = left[firsts], np.delete(left, firsts)
        values, where = matrix.data[taken], np.unravel_index(synapses[taken], shape)
        weights, delays = sparse.coo_array((values, where), shape), lags[matrix.col[taken]]
        if np.prod(shape) > max(_SMALL, 10 * len(taken)):
            yield Projection(Sparse(weights), delays if lags.any() else 0.0)
        else:
            all_delays = np.zeros(shape)
            all_delays[:, sources] = lags  # a synapse without weight takes a delay of its source
            all_delays[where] = delays
            yield Projection(weights.toarray(), all_delays)
        if not left.size:
            return

"""Reads the checkpoints before version 4, which held their leaves in order and without names.

In those releases a LIF layer kept copies of its constants in the kernels that it now derives. The
copies count in the order of the leaves, and in the hash of a run's arrays.
"""

import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._common.types import Json
from .._model.layer import Layer, reset_of
from ..kernels._derived import Derived
from .archive import NamedArrays


def by_position(layout: PyTree, arrays: NamedArrays) -> PyTree:
    """The file's leaves in the structure of `layout`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(with_copies(layout))]
    leaves = dict(zip(paths, (arrays[str(index)] for index in range(len(arrays))), strict=True))
    return jax.tree.map_with_path(lambda path, _: leaves[path][()], layout)


def with_copies(tree: PyTree) -> PyTree:
    """The pytree as it was then. Its layers may hold an optimiser's state."""

    def of_node(node: PyTree) -> PyTree:
        return _layer_with_copies(node) if isinstance(node, Layer) else node

    return jax.tree.map(of_node, tree, is_leaf=lambda node: isinstance(node, Layer))


def _layer_with_copies(layer: PyTree) -> PyTree:
    if layer.recurrent is not None and isinstance(layer.recurrent.psp, Derived):
        layer = eqx.tree_at(lambda x: x.recurrent.psp, layer, layer.psp)
    # The state of an optimiser for only some arrays has no place for the reset's.
    is_whole = all(map(jax.tree.leaves, (layer.weights, layer.psp, layer.threshold)))
    if not (layer._has_derived_reset and is_whole):
        return layer
    tau = jax.tree.leaves(layer.psp)[0]
    tau = tau[..., 0] if np.ndim(tau) == np.ndim(layer.weights) > 0 else tau
    return eqx.tree_at(lambda x: x._reset_kernel, layer, reset_of(layer.threshold, tau))


def comparable(stored: Json, present: Json, has_copies: bool) -> Json:
    """The stored settings, but the present ones where only the release has changed them."""
    # A network that is given no memory had one of 500 ms.
    same = [
        x
        for x in stored
        if x.endswith("memory") and stored[x] == 500 and present.get(x) == math.inf
    ]
    if has_copies and "train" in stored and "train" in present:
        same += ["train", "optimizer"]  # these have an entry for each leaf
    return stored | {name: present[name] for name in same}

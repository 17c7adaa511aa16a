"""What the nodes between neurons do to a signal. Channels are numbered in C order."""

from functools import partial, reduce
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from ..._model.connectivity import Conv, Weights

if TYPE_CHECKING:
    from nir import NIRNode

Shape = tuple[int, ...]
PerChannel = Float[np.ndarray, " channels"]


class Stage(NamedTuple):
    """One of a delay, a scale, a matrix and a convolution, which may stand for pooling."""

    kind: str  # "delay", "scale", "weights" or "pool"
    values: Weights  # one for each channel, in a delay or a scale
    mask: np.ndarray | None = None  # of a convolution's channels that share a group

    def matrix(self) -> sparse.sparray:
        if self.kind in ("delay", "scale"):
            return sparse.diags_array(self.values if self.kind == "scale" else 1 + 0 * self.values)
        if not isinstance(conv := self.values, Conv):
            return sparse.coo_array(self.values)
        total, kernel = sparse.csr_array(conv.shape), floats(conv.kernel)
        for tap in np.ndindex(kernel.shape[2:]):  # each mixes the channels, and shifts each axis
            offsets = np.multiply(tap, conv.dilation) - conv.padding
            axes = zip(conv.output_shape[1:], conv.input_shape[1:], conv.stride, offsets)
            shifts = [np.eye(n * stride, m, offset)[::stride] for n, m, stride, offset in axes]
            mixing = sparse.coo_array(kernel[:, :, *tap])
            total += reduce(partial(sparse.kron, format="coo"), shifts, mixing)
        return total


def stage_of(node: "NIRNode", shape: Shape) -> tuple[Stage | None, Shape]:
    """What a node does to a signal of this shape, if anything, and the shape of the result."""
    kind = type(node).__name__.lower()
    if kind in ("delay", "scale"):
        values = per_channel(node, kind, prod(shape))
        if kind == "delay" and not (values >= 0).all():
            raise ValueError("a delay is negative or not a number")
        return Stage(kind, values), shape
    if kind in ("linear", "affine"):
        stage = Stage("weights", floats(node.weight))
    elif "conv" in kind or "pool" in kind:
        stage = _convolution(node, shape) if "conv" in kind else _pooling(node, shape)
    else:
        own = np.shape(getattr(node, "r", 0))  # neurons may fold a flat signal into an image
        return None, own if len(own) > 1 and prod(own) == prod(shape) else shape
    if stage.values.shape[1:] != (prod(shape),):
        raise ValueError(f"weights of shape {stage.values.shape} do not fit its inputs, {shape}")
    return stage, getattr(stage.values, "output_shape", stage.values.shape[:1])


def floats(value: object) -> np.ndarray:
    """The exporters that are built on torch leave its tensors in their graphs."""
    return np.asarray(value.detach().numpy() if hasattr(value, "detach") else value, float)


def per_channel(node: "NIRNode", field: str, size: int, default: float = 0.0) -> PerChannel:
    """A field of a node, with one value for each of `size` channels."""
    value = getattr(node, field, None)
    values = floats(default if value is None else value).ravel()
    if values.size not in (1, size):
        raise ValueError(f"its {field} has {values.size} values for {size} channels")
    return np.broadcast_to(values, size)


def _convolution(node: "NIRNode", shape: Shape) -> Stage:
    kernel, mask, groups, padding = floats(node.weight), None, int(node.groups), node.padding
    if groups > 1:
        mask = np.kron(np.eye(groups), np.ones((len(kernel) // groups, kernel.shape[1])))
        mask = np.expand_dims(mask, tuple(range(2, kernel.ndim)))
        kernel = mask * np.concatenate([kernel] * groups, 1)
    if isinstance(padding, str):
        total = node.dilation * (np.array(kernel.shape[2:]) - 1) * (padding == "same")
        if (total % 2).any():
            raise ValueError('its padding "same" is uneven: give the kernel an odd size')
        padding = total // 2
    sides = shape[2 - kernel.ndim :] if node.input_shape is None else np.ravel(node.input_shape)
    conv = Conv(kernel, (kernel.shape[1], *sides), node.stride, padding, node.dilation)
    return Stage("weights", conv, mask)


def _pooling(node: "NIRNode", shape: Shape) -> Stage:
    if len(shape) < 3:
        raise ValueError(f"its inputs, of shape {shape}, are no images with channels")
    mask, taps = np.eye(shape[-3])[..., None, None], np.ones(np.full(2, node.kernel_size))
    kernel = mask * taps / (taps.size if type(node).__name__ == "AvgPool2d" else 1)
    return Stage("pool", Conv(kernel, shape[-3:], node.stride, node.padding), mask)

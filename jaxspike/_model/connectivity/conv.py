"""`Conv`: a convolution in one or two dimensions."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..._common.checks import parameter
from .base import Connectivity, image_shape, whole_numbers
from .wiring import Fan, Wiring


class Conv(Connectivity):
    """A convolution as in PyTorch, for wherever a matrix of weights may stand.

    Inputs and neurons are numbered in C order, by channel, row and column. Its `delays` and `mask`
    broadcast against the kernel, and are shared by all positions as the weights are.

    Args:
        kernel: `[out, in, height, width]`, or `[out, in, length]`.
        input_shape: `(in, height, width)`, or `(in, length)`.
        stride: One number, or one for each dimension.
        padding: The silent inputs that are added on either side.
        dilation: The spacing of the inputs that the kernel covers.

    Examples:
        >>> import numpy as np
        >>> import jaxspike as js
        >>> conv = js.Conv(np.ones((16, 2, 5, 5)), input_shape=(2, 34, 34), stride=2, padding=1)
        >>> conv.output_shape, js.Layer.lif(conv).size
        ((16, 16, 16), 4096)
        >>> js.Conv([[[1.0, 2.0]]], input_shape=(1, 3)).to_dense().tolist()
        [[1.0, 2.0, 0.0], [0.0, 1.0, 2.0]]
    """

    kernel: Float[Array, "..."]
    input_shape: tuple[int, ...] = eqx.field(static=True)
    stride: tuple[int, ...] = eqx.field(static=True)
    padding: tuple[int, ...] = eqx.field(static=True)
    dilation: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        kernel: ArrayLike,
        input_shape: Sequence[int],
        stride: int | Sequence[int] = 1,
        padding: int | Sequence[int] = 0,
        dilation: int | Sequence[int] = 1,
    ):
        self.kernel, self.input_shape = parameter(kernel, "kernel"), image_shape(input_shape)
        dimensions = len(self.input_shape) - 1
        self.stride = whole_numbers(stride, "stride", dimensions)
        self.padding = whole_numbers(padding, "padding", dimensions, least=0)
        self.dilation = whole_numbers(dilation, "dilation", dimensions)
        self._require_shapes("Conv")

    def _require_shapes(self, name: str) -> None:
        shape, (channels, *lengths) = self.kernel.shape, self.input_shape
        if len(shape) != len(lengths) + 2 or shape[1] != channels or 0 in shape:
            taps = "height, width" if len(lengths) == 2 else "length"
            raise ValueError(
                f"{name}.kernel must be [out, {channels}, {taps}] for input_shape="
                f"{self.input_shape}, but has shape {shape}"
            )
        if min(self.output_shape) < 1:
            raise ValueError(f"{name}.kernel, {shape}, is larger than its padded input")

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the neurons that it feeds: `(out, height, width)`, or `(out, length)`."""
        return self.kernel.shape[-len(self.input_shape) - 1], *(x.outputs for x in self._axes)

    @property
    def _axes(self) -> tuple["_Axis", ...]:
        lengths, taps = self.input_shape[1:], self.kernel.shape[-len(self.stride) :]
        return tuple(map(_Axis, lengths, taps, self.stride, self.padding, self.dilation))

    @property
    def _wiring(self) -> Wiring:
        return _wire(self.output_shape[0], self.input_shape[0], self._axes)

    def _summary(self) -> str:
        shapes = self.kernel.shape[2:], self.input_shape, self.output_shape
        return "Conv {}, {} to {}".format(*("x".join(map(str, shape)) for shape in shapes))


class _Axis(NamedTuple):
    inputs: int
    taps: int
    stride: int
    padding: int
    dilation: int

    @property
    def outputs(self) -> int:
        span = self.dilation * (self.taps - 1) + 1
        return (self.inputs + 2 * self.padding - span) // self.stride + 1

    def fan(self, is_out: bool) -> Fan:
        """The fan along this axis alone. Positions that differ only by a shift share entries."""
        outputs, taps = np.indices((self.outputs, self.taps)).reshape(2, -1)
        inputs = outputs * self.stride - self.padding + taps * self.dilation
        sides = np.stack([inputs, outputs, taps] if is_out else [outputs, inputs, taps])
        is_within = (inputs >= 0) & (inputs < self.inputs)
        whole = Fan.from_synapses(self.inputs if is_out else self.outputs, *sides[:, is_within])
        entries: list[tuple[int, int]] = []
        begins: dict[tuple[tuple[int, int], ...], int] = {}
        for row in whole.rows:
            synapses = whole.entries[row[0] : row[1]].tolist()
            first = synapses[0][0] if synapses else 0
            pattern = tuple((other - first, tap) for other, tap in synapses)
            if pattern not in begins:
                begins[pattern] = len(entries)
                entries += pattern
            row[:3] = begins[pattern], begins[pattern] + len(pattern), first
        return Fan(whole.rows, np.array(entries, np.int32).reshape(-1, 2))


@lru_cache(64)
def _wire(outputs: int, inputs: int, axes: tuple[_Axis, ...]) -> Wiring:
    sources, targets = (inputs, *(x.inputs for x in axes)), (outputs, *(x.outputs for x in axes))
    kernel = outputs, inputs, *(x.taps for x in axes)
    by_output, by_input, *by_taps = _strides(kernel)

    def fan(is_out: bool) -> Fan:
        own, other = (sources, targets) if is_out else (targets, sources)
        # Every channel reaches all those of the other side.
        channels = Fan(np.zeros((own[0], 4), int), np.arange(other[0]).repeat(2).reshape(-1, 2))
        channels.rows[:, 1] = other[0]
        channels.rows[:, 3] = np.arange(own[0]) * (by_input if is_out else by_output)
        steps = zip(_strides(other), [by_output if is_out else by_input, *by_taps])
        fans = [channels, *(axis.fan(is_out) for axis in axes)]
        return _product(
            [Fan(x.rows * (1, 1, by[0], 1), x.entries * by) for x, by in zip(fans, steps)]
        )

    return Wiring((math.prod(targets), math.prod(sources)), fan(is_out=True), fan(is_out=False))


def _strides(shape: tuple[int, ...]) -> list[int]:
    return [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]


def _product(fans: list[Fan]) -> Fan:
    """The fan of a grid, in which each synapse along one axis goes with each along the others."""
    spans, kinds = zip(*(np.unique(x.rows[:, :2], axis=0, return_inverse=True) for x in fans))
    patterns = [
        _all_sums([fan.entries[begin:end] for fan, (begin, end) in zip(fans, chosen)])
        for chosen in itertools.product(*spans)
    ]
    ends = np.cumsum([0, *map(len, patterns)])
    kind = np.ravel_multi_index(np.ix_(*map(np.ravel, kinds)), tuple(map(len, spans))).ravel()
    rows = np.column_stack([ends[kind], ends[kind + 1], _all_sums([x.rows[:, 2:] for x in fans])])
    return Fan(rows.astype(np.int32), np.concatenate(patterns).astype(np.int32))


def _all_sums(lists: list[np.ndarray]) -> np.ndarray:
    """The sum of every choice of one pair from each list, in C order."""
    total = np.zeros((1, 2), int)
    for pairs in lists:
        total = (total[:, None] + pairs).reshape(-1, 2)
    return total

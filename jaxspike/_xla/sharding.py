"""Splits a batch over devices and hosts."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec
from jaxtyping import PyTree

from .meeting import AXIS, DeviceIds, meet

Result = TypeVar("Result")
Axes = tuple[int | None, ...]


def sharded_vmap(
    function: Callable[..., Result],
    in_axes: int | Sequence[int | None] | None = 0,
    *,
    devices: Sequence[jax.Device] | None = None,
) -> Callable[..., Result]:
    """`jax.vmap`, with the batch split over devices by `jax.shard_map`. Use it under `jax.jit`.

    The batch need not divide evenly, and the result is whole on every device. It is
    differentiable: the gradient by an unmapped argument is summed over the devices, which is
    data-parallel training. After `jax.distributed.initialize`, every host calls it with the same
    arguments.

    A CPU counts as one device, and one core, unless you set `jax_num_cpu_devices` first.

    Args:
        function: A function of one instance.
        in_axes: For each argument, 0 if it is a batch and None if all instances share it.
        devices: All those of all hosts by default.

    Returns:
        The function of a batch.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import jaxspike as js
        >>> scale_all = js.sharded_vmap(lambda gain, x: gain * x, in_axes=(None, 0))
        >>> jax.jit(scale_all)(2.0, jnp.array([1.0, 2.0, 3.0])).tolist()
        [2.0, 4.0, 6.0]
    """

    def sharded(*arguments: PyTree) -> Result:
        axes = tuple(in_axes) if isinstance(in_axes, Sequence) else (in_axes,) * len(arguments)
        size, chosen = _batch_size(arguments, axes), list(devices or jax.devices())
        if len(chosen) == 1 or size == 0:
            return jax.vmap(function, axes)(*arguments)

        def fill_up(leaf: Array) -> Array:
            """With copies of the last instance, which are valid whatever the function needs."""
            padding = [(0, -size % len(chosen))] + [(0, 0)] * (np.ndim(leaf) - 1)
            return jnp.pad(leaf, padding, "edge")

        even = [x if axis is None else jax.tree.map(fill_up, x) for x, axis in zip(arguments, axes)]
        results = _on_devices(jax.vmap(function, axes), even, axes, chosen)
        return jax.tree.map(lambda leaf: leaf[:size], results)

    return sharded


def _batch_size(arguments: Sequence[PyTree], axes: Axes) -> int:
    if len(axes) != len(arguments) or not set(axes) <= {0, None}:
        raise ValueError(f"in_axes must be 0 or None for each of {len(arguments)} arguments")
    batch = [x for x, axis in zip(arguments, axes) if axis == 0]
    sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(sizes) != 1 or sizes == {()}:
        raise ValueError(f"the batch needs one first axis, but has the sizes {sorted(sizes)}")
    ((size,),) = sizes
    return size


def _on_devices(
    of_shard: Callable[..., Result],
    arguments: Sequence[PyTree],
    axes: Axes,
    devices: Sequence[jax.Device],
) -> Result:
    """Runs a batch that divides evenly, and gathers the whole result on every device."""
    name = "batch"
    local = tuple(x.id for x in devices if x.process_index == jax.process_index())
    if devices[0].platform == "cpu" and len(local) > 1:
        of_shard, name = _with_meetings(of_shard, local), AXIS
    mesh = Mesh(np.array(devices), name)
    results = jax.shard_map(
        of_shard,
        mesh=mesh,
        in_specs=tuple(Spec() if axis is None else Spec(name) for axis in axes),
        out_specs=Spec(name),
        check_vma=False,
    )(*arguments)
    return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, Spec()))


def _with_meetings(function: Callable[..., Result], group: DeviceIds) -> Callable[..., Result]:
    """The devices meet before each collective: after the forward pass, and after the backward."""
    return lambda *arguments: meet(function(*meet(arguments, group, backward=True)), group)

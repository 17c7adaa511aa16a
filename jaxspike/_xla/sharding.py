"""Spreads a batch over devices and hosts."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from .meeting import AXIS, Group, meet


def sharded_vmap(
    function: Callable[..., Any],
    in_axes: int | Sequence[int | None] | None = 0,
    *,
    devices: Sequence[Any] | None = None,
) -> Callable[..., Any]:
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
    """

    def sharded(*arguments: Any) -> Any:
        axes = tuple(in_axes) if isinstance(in_axes, Sequence) else (in_axes,) * len(arguments)
        if len(axes) != len(arguments) or not set(axes) <= {0, None}:
            raise ValueError(f"in_axes must be 0 or None for each of {len(arguments)} arguments")
        batch = [x for x, axis in zip(arguments, axes) if axis == 0]
        sizes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
        if len(sizes) != 1 or sizes == {()}:
            raise ValueError(f"the batch needs one first axis, but has the sizes {sorted(sizes)}")
        ((size,),), chosen = sizes, list(devices or jax.devices())
        if len(chosen) == 1 or size == 0:
            return jax.vmap(function, axes)(*arguments)

        def fill_up(leaf: Any) -> Any:
            """With copies of the last instance, which are valid whatever the function needs."""
            return jnp.pad(
                leaf, [(0, -size % len(chosen))] + [(0, 0)] * (np.ndim(leaf) - 1), "edge"
            )

        on_shard, name = jax.vmap(function, axes), "batch"
        here = tuple(x.id for x in chosen if x.process_index == jax.process_index())
        if chosen[0].platform == "cpu" and len(here) > 1:
            on_shard, name = _with_meetings(on_shard, here), AXIS
        mesh = Mesh(np.array(chosen), name)
        results = jax.shard_map(
            on_shard,
            mesh=mesh,
            in_specs=tuple(Spec() if axis is None else Spec(name) for axis in axes),
            out_specs=Spec(name),
            check_vma=False,
        )(*(x if axis is None else jax.tree.map(fill_up, x) for x, axis in zip(arguments, axes)))
        results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, Spec()))
        return jax.tree.map(lambda leaf: leaf[:size], results)

    return sharded


def _with_meetings(function: Callable[..., Any], group: Group) -> Callable[..., Any]:
    """Results are gathered after the forward pass, and gradients summed after the backward one."""
    return lambda *arguments: meet(function(*meet(arguments, group, backward=True)), group)

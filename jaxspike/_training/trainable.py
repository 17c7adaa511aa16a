"""Chooses which arrays of a network are trained, and keeps them valid."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from .._model.network import Network, tied
from ..kernels._base import Kernel

_SMALLEST = 1e-3  # for delays, time constants, thresholds and the like
_SMALLEST_SHARE = 0.01  # of its initial size, for a weight that keeps its sign
_FREE = re.compile(r"\.(weights|bias|mask)$|\.(constants|amplitudes)\b")


class Trainable(optax.GradientTransformationExtraArgs):
    """What `trainable` gives. From its `names`, the online rule knows what to differentiate by."""

    names: tuple[str, ...]


def trainable(
    optimizers: Mapping[str, optax.GradientTransformation], *, keep_sign: bool = False
) -> optax.GradientTransformation:
    """An optimiser for a `Network` that trains the arrays named, and keeps them valid.

    After every step, delays, thresholds and the constants of the library's kernels are positive:
    none falls below 0.001, or below its initial value if that is less. Masks and `max_delay` are
    kept too, and a mask is never trained. Pass the network to `update` as its third argument.
    Keywords, such as `value`, go on to the optimisers.

    Args:
        optimizers: An optax optimiser for each name. A name is any part of an array's path, such
            as `"weights"`, `"delays"`, `"threshold"`, `"psp"`, `"tau_syn"` or `"layers[0].delays"`.
            The first name that matches counts.
        keep_sign: Whether each weight stays on its side of zero (Dale's law), at no less than 1%
            of its initial size.
    """
    if not isinstance(optimizers, Mapping):
        raise ValueError('optimizers must map names to optimisers: {"weights": optax.adam(1e-3)}')

    def labels(network: Network) -> Any:
        names = [name or "" for name in names_in(network, optimizers)]
        return jax.tree.unflatten(jax.tree.structure(network), names)

    parts = {name: _on_its_arrays(optimizer) for name, optimizer in optimizers.items()}
    inner = optax.partition({**parts, "": optax.set_to_zero()}, labels)

    def init(network: Network) -> Any:
        # Copied, so that a step may donate both the network and this state.
        return inner.init(network), jax.tree.map(jnp.copy, network)

    def update(gradient: Any, state: Any, network: Any = None, **extra: Any) -> tuple[Any, Any]:
        if network is None:
            raise ValueError("call optimizer.update(gradient, state, network), with the network")
        step, inner_state = inner.update(gradient, state[0], network, whole=network, **extra)
        stepped = constrain(optax.apply_updates(network, step), state[1], keep_sign)
        return jax.tree.map(jnp.subtract, stepped, network), (inner_state, state[1])

    optimizer = Trainable(init, update)  # type: ignore[arg-type]
    optimizer.names = tuple(optimizers)
    return optimizer


def _on_its_arrays(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """An optimiser sees only its own arrays, and so must the `grad` and `value_fn` it gets."""

    def mixed(own: Any, pick: Callable[[Any, Any], Any], other: Any) -> Any:
        return jax.tree.map(pick, own, other, is_leaf=_is_left_out)

    def update(gradient: Any, state: Any, own: Any, *, whole: Any, **extra: Any) -> Any:
        if "grad" in extra:
            extra["grad"] = mixed(own, lambda x, y: x if _is_left_out(x) else y, extra["grad"])
        if (loss := extra.get("value_fn")) is not None:
            extra["value_fn"] = lambda arrays, **more: loss(
                mixed(arrays, lambda x, y: y if _is_left_out(x) else x, whole), **more
            )
        return optax.with_extra_args_support(optimizer).update(gradient, state, own, **extra)

    return optax.GradientTransformationExtraArgs(optimizer.init, update)  # type: ignore[arg-type]


def _is_left_out(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def constrain(network: Any, initial: Network, keep_sign: bool) -> Network:
    def of_leaf(path: Any, value: Array, first: Array) -> Array:
        name = jax.tree_util.keystr(path)
        if not _FREE.search(name):
            return jnp.maximum(value, jnp.minimum(first, jnp.maximum(_SMALLEST, 1e-5 * first)))
        return on_its_side(value, first) if keep_sign and name.endswith(".weights") else value

    valid = jax.tree.map_with_path(of_leaf, network, initial)
    return jax.tree.map(lambda new, old: new if new.shape == old.shape else old, tied(valid), valid)


def on_its_side(weights: Array, initial: Array) -> Array:
    """Stops each weight just short of zero, on the side where it began."""
    sign = jnp.sign(initial)
    return sign * jnp.maximum(sign * weights, _SMALLEST_SHARE * jnp.abs(initial))


def _is_copy(part: Any) -> bool:
    return isinstance(part, Kernel) and part._is_implied


def paths_in(network: Network) -> list[str]:
    return [jax.tree_util.keystr(path)[1:] for path, _ in jax.tree.leaves_with_path(network)]


def names_in(network: Network, names: Iterable[str]) -> list[str | None]:
    """For each array of the network, the first of the `names` that is a part of its path."""
    names, paths = [names] if isinstance(names, str) else list(names), paths_in(network)

    def matches(name: str, path: str) -> bool:
        is_part = name and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", path)
        return bool(is_part) and not path.endswith(".mask")

    parts = jax.tree.leaves_with_path(network, is_leaf=_is_copy)
    copies = tuple(jax.tree_util.keystr(path)[1:] for path, x in parts if _is_copy(x))
    for name in names or [""]:
        if not any(matches(name, path) for path in paths):
            known = sorted(
                {part for path in paths for part in re.findall(r"[a-z]\w*", path)} - {"mask"}
            )
            raise ValueError(f"the network has no array {name!r}; it has {', '.join(known)}")
        if all(path.startswith(copies) for path in paths if matches(name, path)):
            warnings.warn(
                f"{name!r} has no effect: a LIF layer's reset and feedback follow its threshold "
                "and psp. Name those, or build a Layer with kernels of its own",
                stacklevel=2,
            )
    return [next((name for name in names if matches(name, path)), None) for path in paths]

"""Chooses which arrays of a network are trained, and keeps them valid.

Every array has a *path* in the network, such as `layers[0].psp.tau`, and users name arrays by any
part of it. `learn`, `kalman` and `check_gradient` read their names with `names_in` too.
"""

import re
import warnings
from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import KeyPath
from jaxtyping import Float, PyTree

from .._model.network import Network, tied
from ..kernels._base import Kernel

_SMALLEST = 1e-3  # for delays, time constants, thresholds and the like
_SMALLEST_SHARE = 0.01  # of its initial size, for a weight that keeps its sign
# The paths of arrays that have no floor, beside a kernel's `_SIGNED`. All others are kept positive.
_MAY_BE_NEGATIVE = re.compile(r"\.(weights|bias|mask)$|\.constants\b")
_UNTRAINED = ""  # the label of the arrays that no name matches


class Trainable(optax.GradientTransformationExtraArgs):
    """What `trainable` gives. From its `names`, the online rule knows what to differentiate by."""

    names: tuple[str, ...]


def trainable(
    optimizers: Mapping[str, optax.GradientTransformation], *, keep_sign: bool = False
) -> optax.GradientTransformation:
    """An optimiser for a `Network` that trains the arrays named, and keeps them valid.

    After every step, delays, thresholds and the constants of the library's kernels are positive:
    none falls below 0.001, or below its initial value if that is less. The amplitudes of
    `kernels.Exponentials` may have either sign. Masks and `max_delay` are kept too, and a mask is
    never trained.

    Args:
        optimizers: An optax optimiser for each name. A name is any part of an array's path, such
            as `"weights"`, `"delays"`, `"threshold"`, `"psp"`, `"tau_syn"` or `"layers[0].delays"`.
            The first name that matches counts.
        keep_sign: Whether each weight stays on its side of zero (Dale's law), at no less than 1%
            of its initial size.

    Returns:
        An optax optimiser. Pass the network to its `update` as the third argument. Keywords, such
        as `value`, go on to the optimisers.

    Examples:
        A gradient of 1 for every array moves only those named. The delay stops short of zero.

        >>> import jax
        >>> import optax
        >>> import jaxspike as js
        >>> network = js.Network([js.Layer([[2.0]], delays=0.5, threshold=1.0)])
        >>> optimizer = js.trainable({"weights": optax.sgd(0.25), "delays": optax.sgd(10.0)})
        >>> gradient = jax.tree.map(jax.numpy.ones_like, network)
        >>> updates, state = optimizer.update(gradient, optimizer.init(network), network)
        >>> (layer,) = optax.apply_updates(network, updates).layers
        >>> layer.weights.item(), round(layer.delays.item(), 3), layer.threshold.item()
        (1.75, 0.001, 1.0)
    """
    if not isinstance(optimizers, Mapping):
        raise ValueError('optimizers must map names to optimisers: {"weights": optax.adam(1e-3)}')

    def labels(network: Network) -> PyTree[str]:
        names = [name or _UNTRAINED for name in names_in(network, optimizers)]
        return jax.tree.unflatten(jax.tree.structure(network), names)

    by_label = {name: _on_its_arrays(optimizer) for name, optimizer in optimizers.items()}
    partitioned = optax.partition({**by_label, _UNTRAINED: optax.set_to_zero()}, labels)

    def init(network: PyTree) -> PyTree:
        # The bounds depend on the initial network. It is copied, so that a step may donate both
        # the network and this state.
        return partitioned.init(network), jax.tree.map(jnp.copy, network)

    def update(
        gradient: PyTree, state: PyTree, network: PyTree = None, **extra: object
    ) -> tuple[PyTree, PyTree]:
        if network is None:
            raise ValueError("call optimizer.update(gradient, state, network), with the network")
        inner_state, initial = state
        step, inner_state = partitioned.update(
            gradient, inner_state, network, whole=network, **extra
        )
        stepped = constrain(optax.apply_updates(network, step), initial, keep_sign)
        return jax.tree.map(jnp.subtract, stepped, network), (inner_state, initial)

    optimizer = Trainable(init, update)
    optimizer.names = tuple(optimizers)
    return optimizer


def _on_its_arrays(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """Adapts the extra arguments of a line search, such as that of L-BFGS, to one name's arrays.

    `optax.partition` hides all other arrays from an optimiser, but passes `grad` and `value_fn` on
    as they are: for the `whole` network.
    """

    def update(
        gradient: PyTree, state: PyTree, own: PyTree, *, whole: Network, **extra: object
    ) -> tuple[PyTree, PyTree]:
        if "grad" in extra:
            extra["grad"] = _hide_like(own, extra["grad"])
        if callable(loss := extra.get("value_fn")):
            extra["value_fn"] = lambda arrays, **more: loss(_fill_from(whole, arrays), **more)
        return optax.with_extra_args_support(optimizer).update(gradient, state, own, **extra)

    return optax.GradientTransformationExtraArgs(optimizer.init, update)


def _is_hidden(node: object) -> bool:
    """Whether this is what `optax.partition` leaves of an array that is another optimiser's."""
    return isinstance(node, optax.MaskedNode)


def _hide_like(part: PyTree, whole: PyTree) -> PyTree:
    """`whole`, without the arrays that are hidden in `part`."""
    return jax.tree.map(
        lambda own, array: own if _is_hidden(own) else array, part, whole, is_leaf=_is_hidden
    )


def _fill_from(whole: PyTree, part: PyTree) -> PyTree:
    """`part`, with its hidden arrays taken from `whole`."""
    return jax.tree.map(
        lambda own, array: array if _is_hidden(own) else own, part, whole, is_leaf=_is_hidden
    )


def constrain(network: PyTree, initial: Network, keep_sign: bool) -> Network:
    """Makes a network valid again after a step, as `trainable` describes."""
    signed = _signed_constants(initial)

    def bounded(path: KeyPath, array: Array, at_start: Array) -> Array:
        name = jax.tree_util.keystr(path)
        if not (_MAY_BE_NEGATIVE.search(name) or name in signed):
            # A large value has a higher floor. An optimiser returns the difference from the old
            # value, in which a floor far below that value would round to zero.
            floor = jnp.minimum(at_start, jnp.maximum(_SMALLEST, 1e-5 * at_start))
            return jnp.maximum(array, floor)
        return on_its_side(array, at_start) if keep_sign and name.endswith(".weights") else array

    valid = jax.tree.map_with_path(bounded, network, initial)
    # `tied` applies masks and `max_delay`, and refreshes the constants that a LIF layer has copied
    # into its kernels. An optimiser's step must not change an array's shape, so a copy whose shape
    # would change stays stale. That is harmless, since the engine never reads the copies.
    return jax.tree.map(lambda new, old: new if new.shape == old.shape else old, tied(valid), valid)


def _signed_constants(network: Network) -> set[str]:
    """The paths of the arrays that their kernels declare as `_SIGNED`."""
    parts = jax.tree.leaves_with_path(network, is_leaf=lambda part: isinstance(part, Kernel))
    return {
        jax.tree_util.keystr((*to_kernel, field, *within_field))
        for to_kernel, kernel in parts
        if isinstance(kernel, Kernel)
        for (field, *within_field), _ in jax.tree.leaves_with_path(kernel)
        if field.name in kernel._SIGNED
    }


def on_its_side(
    weights: Float[Array, "*shape"], initial: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Stops each weight just short of zero, on the side where it began."""
    sign = jnp.sign(initial)
    return sign * jnp.maximum(sign * weights, _SMALLEST_SHARE * jnp.abs(initial))


def paths_in(network: Network) -> list[str]:
    """The path of each array of the network, in the order of its leaves."""
    return [_as_text(path) for path, _ in jax.tree.leaves_with_path(network)]


def names_in(network: Network, names: Iterable[str]) -> list[str | None]:
    """For each array of the network, the first of the `names` that is a part of its path.

    It refuses a name that matches nothing, and warns of one whose arrays have no effect.
    """
    names = [names] if isinstance(names, str) else list(names)
    paths, implied = paths_in(network), _implied_paths(network)
    for name in names or [""]:  # no names at all are refused too
        matched = [path for path in paths if _matches(name, path)]
        if not matched:
            words = {word for path in paths for word in re.findall(r"[a-z]\w*", path)}
            known = ", ".join(sorted(words - {"mask"}))
            raise ValueError(f"the network has no array {name!r}; it has {known}")
        if all(path.startswith(implied) for path in matched):
            warnings.warn(
                f"{name!r} has no effect: a LIF layer's reset and feedback follow its threshold "
                "and psp. Name those, or build a Layer with kernels of its own",
                stacklevel=2,
            )
    return [next((name for name in names if _matches(name, path)), None) for path in paths]


def _matches(name: str, path: str) -> bool:
    """Whether `name` is a part of `path` in whole words. No name matches a mask."""
    is_part = name and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", path)
    return bool(is_part) and not path.endswith(".mask")


def _implied_paths(network: Network) -> tuple[str, ...]:
    """The paths of the kernels whose arrays are only copies of a LIF layer's constants."""

    def is_implied(node: object) -> bool:
        return isinstance(node, Kernel) and node._is_implied

    nodes = jax.tree.leaves_with_path(network, is_leaf=is_implied)
    return tuple(_as_text(path) for path, node in nodes if is_implied(node))


def _as_text(path: KeyPath) -> str:
    return jax.tree_util.keystr(path).removeprefix(".")

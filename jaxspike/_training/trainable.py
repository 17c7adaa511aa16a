"""Chooses which arrays of a network are trained, and keeps them valid.

Every array has a *path* in the network, such as `layers[0].psp.tau`, and users name arrays by any
part of it. `learn`, `kalman` and `check_gradient` read their names with `names_in` too.
"""

import re
import traceback
import warnings
from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.tree_util import KeyPath
from jaxtyping import Float, PyTree

from .._model.layer import Layer
from .._model.network import Network
from .._model.readout import Readout
from .._model.synapses import Synapses, replaced
from ..kernels._base import Kernel
from ..terms._base import Interaction
from .line_search import hide_like, is_hidden, on_its_arrays, stored_for_whole

_SMALLEST = 1e-3  # for delays, time constants, thresholds and the like
_SMALLEST_SHARE = 0.01  # of its initial size, for a weight that keeps its sign
# The paths of arrays that have no floor, beside a kernel's `_SIGNED`. All others are kept positive.
_MAY_BE_NEGATIVE = re.compile(r"(^|\.)((bias|mask|reset)$|(weights|constants)\b)")
_WEIGHTS = re.compile(r"(^|\.)weights\b")
_UNTRAINED = ""  # the label of the arrays that no name matches
_Part = Layer | Synapses | Readout | Kernel | Interaction  # what networks are made of


def trainable(
    optimizers: Mapping[str, optax.GradientTransformation], *, keep_sign: bool = False
) -> optax.GradientTransformation:
    """An optimiser for a `Network` that trains the arrays named, and keeps them valid.

    After every step, delays, thresholds and the constants of the library's kernels are positive:
    none falls below 0.001, or below its initial value if that is less. The amplitudes of
    `kernels.Exponentials` may have either sign. Masks and `max_delay` are kept too, a `reset` stays
    under its threshold, and a mask is never trained. A scalar delay is one parameter.

    The parameters may be any pytree with networks in it, as in `{"snn": network, "head": matrix}`.
    Its other arrays are named in the same way, and have no bounds. A huge or infinite gradient, as
    from a grazing spike, is shortened to a length that an optimiser can square.

    In an `optax.chain` it must come last if it has bounds to keep, since a later transformation
    could step over them. Put such a transformation into `optimizers`.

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

    def labels(params: PyTree) -> PyTree[str]:
        names = [name or _UNTRAINED for name in names_in(params, optimizers)]
        return jax.tree.unflatten(jax.tree.structure(params), names)

    by_label = {name: on_its_arrays(_in_range(each)) for name, each in optimizers.items()}
    partitioned = optax.partition({**by_label, _UNTRAINED: optax.set_to_zero()}, labels)

    def init(params: PyTree) -> PyTree:
        _warn_of_single_delays(params, optimizers)
        # The bounds depend on the initial network. It is copied, so that a step may donate both
        # the network and this state.
        inner_state = stored_for_whole(partitioned.init(params), params, is_current=False)
        return inner_state, jax.tree.map(jnp.copy, params)

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, **extra: object
    ) -> tuple[PyTree, PyTree]:
        if params is None:
            raise ValueError("call optimizer.update(gradient, state, network), with the network")
        if _is_followed_in_chain():
            _refuse_bounds(params, optimizers, keep_sign)
        inner_state, initial = state
        step, inner_state = partitioned.update(updates, inner_state, params, whole=params, **extra)
        stepped = optax.apply_updates(params, step)
        valid = constrain(stepped, initial, keep_sign)
        # A line search knows the loss where its own step ends, not after bounds or other steps.
        is_same = jax.tree.leaves(jax.tree.map(jnp.array_equal, valid, stepped))
        is_current = len(optimizers) == 1 and jnp.stack(is_same).all()
        inner_state = stored_for_whole(inner_state, params, is_current)
        return jax.tree.map(jnp.subtract, valid, params), (inner_state, initial)

    return optax.GradientTransformationExtraArgs(init, update)


def names_given_to(optimizer: optax.GradientTransformation, network: Network) -> list[str]:
    """The names of the `trainable` that is in an optimiser and sees the whole network, if any."""

    def hides_arrays(node: object) -> bool:
        return isinstance(node, optax.PartitionState | optax.MaskedState)

    nodes = jax.tree.leaves(jax.eval_shape(optimizer.init, network), is_leaf=hides_arrays)
    partitions = [node.inner_states for node in nodes if isinstance(node, optax.PartitionState)]
    return [name for each in partitions if _UNTRAINED in each for name in each if name]


def _warn_of_single_delays(params: PyTree, names: Iterable[str]) -> None:
    """Whoever names the delays most likely wants each synapse to learn its own."""
    in_networks, leaves = _model_paths(params), jax.tree.leaves(params)
    for path, name, leaf in zip(paths_in(params), names_in(params, names), leaves):
        if name and name.endswith("delays") and path in in_networks and not jnp.ndim(leaf):
            warnings.warn(
                f"{path} is one number for all its synapses, and trains as one. Give delays the "
                'shape of the weights to train each, or share_delays="all" if one is meant',
                stacklevel=3,
            )


def _in_range(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """The optimiser, given gradients whose squares have a finite sum.

    In float32, optax clips a gradient of 1e20 to zeros, and an infinite one to NaN.
    """

    def update(
        gradient: PyTree, state: PyTree, params: PyTree, **extra: object
    ) -> tuple[PyTree, PyTree]:
        # `apply_if_finite` must see an infinity to skip the step.
        if not optax.tree.get_all_with_path(state, "ApplyIfFiniteState"):
            gradient = _shortened(gradient)
        return optax.with_extra_args_support(optimizer).update(gradient, state, params, **extra)

    return optax.GradientTransformationExtraArgs(optimizer.init, update)


def _shortened(gradient: PyTree) -> PyTree:
    """Scales a huge gradient down. Entries too small to count in its direction stay as they are."""
    sizes = jax.tree.map(lambda x: jnp.nan_to_num(jnp.abs(x)), gradient)
    largest = jnp.array([x.max(initial=0) for x in jax.tree.leaves(sizes)]).max(initial=0)
    # The limit leaves room for the squares of 1e8 entries.
    limit = 1e-4 * float(jnp.finfo(jnp.promote_types(largest.dtype, "float32")).max) ** 0.5
    # Square roots, because XLA may divide by a reciprocal, and that of `largest` may underflow.
    root = limit**0.5 / jnp.sqrt(jnp.maximum(largest, limit))

    def shortened(entries: Array, size: Array) -> Array:
        bound = jnp.maximum(size * root**2, 1e-8 * limit).astype(entries.dtype)
        return jnp.where(largest > limit, jnp.clip(entries, -bound, bound), entries)

    return jax.tree.map(shortened, gradient, sizes)


def _is_followed_in_chain() -> bool:
    """Whether the caller runs in an `optax.chain` or `named_chain` that has links still to come.

    optax tells a link nothing of the others, and by the next update the network would be invalid.
    So this looks at how many new states each chain on the stack has collected.
    """
    chains = (
        frame.f_locals
        for frame, _ in traceback.walk_stack(None)
        if frame.f_globals.get("__name__") == optax.chain.__module__
    )
    return any(len(x["new_state"]) + 1 < len(x["state"]) for x in chains if "new_state" in x)


def _refuse_bounds(params: PyTree, names: Iterable[str], keep_sign: bool) -> None:
    """Raises if any of the named arrays has a bound."""
    bounded = _positive_paths(params)
    for path, name in zip(paths_in(params), names_in(params, names)):
        if name and (path in bounded or (keep_sign and _WEIGHTS.search(path))):
            raise ValueError(
                f"trainable must be the last in optax.chain, or it cannot keep {path} valid. Move "
                f"what follows inside it: trainable({{{name!r}: optax.chain(optimizer, ...)}})"
            )


def constrain(params: PyTree, initial: PyTree, keep_sign: bool) -> PyTree:
    """Makes the networks in a pytree valid again after a step, as `trainable` describes."""
    positive, in_networks = _positive_paths(initial), _model_paths(initial)

    def bounded(path: KeyPath, array: Array, at_start: Array) -> Array:
        name = _as_text(path)
        if name in positive:
            # A large value has a higher floor. An optimiser returns the difference from the old
            # value, in which a floor far below that value would round to zero.
            floor = jnp.minimum(at_start, jnp.maximum(_SMALLEST, 1e-5 * at_start))
            return jnp.maximum(array, floor)
        keeps_sign = keep_sign and name in in_networks and _WEIGHTS.search(name)
        return on_its_side(array, at_start) if keeps_sign else array

    valid = jax.tree.map_with_path(bounded, params, initial)
    return _constrained(valid)


def _constrained(params: PyTree) -> PyTree:
    """Applies the masks and each `max_delay`, and keeps each `reset` under its threshold."""

    def of_part(part: PyTree) -> PyTree:
        if not isinstance(part, Layer | Synapses | Readout):
            return part
        # An outer `optax.partition` may hide arrays. Ones stand in: as a mask they cut nothing.
        whole = jax.tree.map(lambda x: jnp.ones(()) if is_hidden(x) else x, part, is_leaf=is_hidden)
        valid = whole._constrained()
        if isinstance(part, Layer) and part.reset is not None and not is_hidden(part.threshold):
            highest = whole.threshold - _SMALLEST
            highest = highest if highest.size <= whole.reset.size else highest.min()
            valid = replaced(
                valid, reset=jnp.minimum(whole.reset, highest).reshape(whole.reset.shape)
            )
        return hide_like(part, valid)

    return jax.tree.map(of_part, params, is_leaf=lambda node: isinstance(node, _Part))


def _positive_paths(params: PyTree) -> set[str]:
    """The paths of the arrays that have a floor."""
    parts = jax.tree.leaves_with_path(params, is_leaf=lambda part: isinstance(part, Kernel))
    signed = {
        _as_text((*to_kernel, field, *within_field))
        for to_kernel, kernel in parts
        if isinstance(kernel, Kernel)
        for (field, *within_field), _ in jax.tree.leaves_with_path(kernel)
        if field.name in kernel._SIGNED
    }
    return {x for x in _model_paths(params) - signed if not _MAY_BE_NEGATIVE.search(x)}


def _model_paths(params: PyTree) -> set[str]:
    """The paths of the arrays that belong to a network or to a part of one."""
    parts = jax.tree.leaves_with_path(params, is_leaf=lambda node: isinstance(node, _Part))
    return {
        _as_text((*to_part, *within))
        for to_part, part in parts
        if isinstance(part, _Part)
        for within, _ in jax.tree.leaves_with_path(part)
    }


def on_its_side(
    weights: Float[Array, "*shape"], initial: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Stops each weight just short of zero, on the side where it began."""
    sign = jnp.sign(initial)
    return sign * jnp.maximum(sign * weights, _SMALLEST_SHARE * jnp.abs(initial))


def paths_in(network: PyTree) -> list[str]:
    """The path of each array of the network, in the order of its leaves."""
    return [_as_text(path) for path, _ in jax.tree.leaves_with_path(network)]


def names_in(network: PyTree, names: Iterable[str]) -> list[str | None]:
    """For each array of the network, the first of the `names` that is a part of its path.

    It refuses a name that matches nothing.
    """
    names = [names] if isinstance(names, str) else list(names)
    paths = paths_in(network)
    for name in names or [""]:  # no names at all are refused too
        if not any(_matches(name, path) for path in paths):
            words = {word for path in paths for word in re.findall(r"[a-z]\w*", path)}
            known = ", ".join(sorted(words - {"mask"}))
            raise ValueError(f"the network has no array {name!r}; it has {known}")
    return [next((name for name in names if _matches(name, path)), None) for path in paths]


def are_named(network: PyTree, names: Iterable[str]) -> tuple[bool, ...]:
    """For each array of the network, whether one of the `names` is a part of its path."""
    return tuple(name is not None for name in names_in(network, names))


def _matches(name: str, path: str) -> bool:
    """Whether `name` is a part of `path` in whole words. No name matches a mask."""
    spellings = path, re.sub(r"\['(\w+)'\]", r".\1", path)  # a key may be written like a field
    is_part = name and any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", x) for x in spellings)
    return bool(is_part) and path.rpartition(".")[2] != "mask"


def _as_text(path: KeyPath) -> str:
    return jax.tree_util.keystr(path).removeprefix(".")

"""Lets a line search, such as that of L-BFGS, work on a part of the parameters.

`optax.partition` hides all other arrays from an optimiser. But a line search also takes `grad` and
`value_fn`, and stores a value and a gradient, and the user means all those for the whole.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from .._common.types import Flag

_SEARCHES = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState


def on_its_arrays(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    """The optimiser for one part of an `optax.partition`. Its `update` also takes the `whole`."""

    def update(
        gradient: PyTree, state: PyTree, own: PyTree, *, whole: PyTree, **extra: object
    ) -> tuple[PyTree, PyTree]:
        if "grad" in extra:
            extra["grad"] = hide_like(own, extra["grad"])
        if callable(loss := extra.get("value_fn")):
            # optax reads from the signature which further keywords are for the loss.
            extra["value_fn"] = functools.wraps(loss)(
                lambda arrays, **more: loss(_fill_from(whole, arrays), **more)
            )
        state = _map_searches(lambda x: x._replace(grad=hide_like(own, x.grad)), state)
        return optax.with_extra_args_support(optimizer).update(gradient, state, own, **extra)

    return optax.GradientTransformationExtraArgs(optimizer.init, update)


def stored_for_whole(state: PyTree, whole: PyTree, is_current: Flag | bool) -> PyTree:
    """The state as `optax.value_and_grad_from_state` needs it.

    Unless what a search stored `is_current`, its value becomes infinite, so optax computes it anew.
    """

    def completed(search: PyTree) -> PyTree:
        gradient = _fill_from(jax.tree.map(jnp.zeros_like, whole), search.grad)
        return search._replace(value=jnp.where(is_current, search.value, jnp.inf), grad=gradient)

    return _map_searches(completed, state)


def _map_searches(change: Callable[[PyTree], PyTree], state: PyTree) -> PyTree:
    def stores_gradient(node: PyTree) -> bool:
        return isinstance(node, _SEARCHES) and node.grad is not None

    return jax.tree.map(
        lambda node: change(node) if stores_gradient(node) else node, state, is_leaf=stores_gradient
    )


def is_hidden(node: object) -> bool:
    """Whether this is what `optax.partition` leaves of an array that is another optimiser's."""
    return isinstance(node, optax.MaskedNode)


def hide_like(part: PyTree, whole: PyTree) -> PyTree:
    """`whole`, without the arrays that are hidden in `part`."""
    return jax.tree.map(
        lambda own, array: own if is_hidden(own) else array, part, whole, is_leaf=is_hidden
    )


def _fill_from(whole: PyTree, part: PyTree) -> PyTree:
    """`part`, with its hidden arrays taken from `whole`."""
    return jax.tree.map(
        lambda own, array: array if is_hidden(own) else own, part, whole, is_leaf=is_hidden
    )

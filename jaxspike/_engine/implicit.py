"""The implicit rule (Eq 11 to 13), which gives located spikes their derivatives.

A spike at `t` solves `F(t, θ) = 0`, so `dt = -(∂F/∂θ) dθ / (∂F/∂t)`. Usually `F` is the potential
less the threshold. A spike that overshoots the threshold is tied to an instant instead: the end
of the refractory period, or a jump where a response begins or is forgotten.

Earlier spikes are causes too. Causes come first, so the equations of all spikes form a triangular
system. Each form of the potential solves it by substitution, in its own way.
"""

from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values


class Form(Protocol):
    """What a form of the potential supplies. `spikes` and `causes` are pytrees of its choice."""

    def push_forward(self, spikes: Any, causes: Any, changes: Any) -> Any:
        """How `spikes` move with `changes` of their causes, from the first spike to the last."""

    def pull_back(self, spikes: Any, causes: Any, cotangent: Any, wanted: Any) -> Any:
        """The transpose, from the last spike to the first. `wanted` is `causes`, with None for
        what needs no gradient."""


def time_per_potential(slope: Array, threshold: Array) -> Array:
    """`-1 / (∂F/∂t)` at a crossing. A grazing spike has no slope: this is then huge, but finite."""
    return -1 / jnp.maximum(slope, jnp.finfo(slope.dtype).eps * threshold)


def differentiable(form: Form, forward_mode: bool, spikes: Any, causes: Any) -> Any:
    """`spikes`, as a function of the `causes` that they were located with."""
    return (_with_tangents if forward_mode else _with_cotangents)(form, spikes, causes)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_tangents(form: Form, spikes: Any, causes: Any) -> Any:
    return spikes


@_with_tangents.defjvp
def _push_forward(form: Form, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    # The rule depends on the spikes, so higher derivatives come back here.
    spikes, (_, causes), (_, changes) = _with_tangents(form, *primals), primals, tangents
    return spikes, form.push_forward(spikes, causes, changes)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _with_cotangents(form: Form, spikes: Any, causes: Any) -> Any:
    return spikes


def _forward(form: Form, spikes: Any, causes: Any) -> tuple[Any, tuple]:
    # What is not being differentiated becomes None, and costs the backward pass nothing.
    wanted = jax.tree.map(lambda x: x.value if x.perturbed else None, causes)
    spikes, causes = custom_vjp_primal_tree_values((spikes, causes))
    # Forward mode over this pass and the backward one gives Hessian-vector products.
    spikes = _with_tangents(form, spikes, causes)
    return spikes, (spikes, causes, wanted)


def _backward(form: Form, saved: tuple, cotangent: Any) -> tuple[None, Any]:
    spikes, causes, wanted = saved
    if all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(cotangent)):
        return None, None
    return None, form.pull_back(spikes, causes, cotangent, wanted)


_with_cotangents.defvjp(_forward, _backward, symbolic_zeros=True)

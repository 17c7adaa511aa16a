"""The implicit rule, which gives located spikes their derivatives.

The search finds spikes with no gradient. Afterwards, each spike time `t` is known to solve an
equation `F(t, θ) = 0` in its causes `θ`, so by the implicit function theorem

    Δt = -(∂F/∂θ) Δθ / (∂F/∂t)

Usually `F` is the potential less the threshold, and this is the paper's Eq 11. To see it written
out, with Eq 12 and 13, read `spike_shift` in `window/perturbation.py`.

Earlier spikes are causes too, so the equations of all spikes form a triangular system. Each form of
the potential solves it by substitution, in its own way. This file hands those solutions to JAX.
"""

from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Float

# Pytrees of the form's choice: the located spikes, and all that they depend on.
Located = TypeVar("Located")
Causes = TypeVar("Causes")


class Form(Protocol[Located, Causes]):
    """What a form of the potential supplies."""

    def push_forward(self, spikes: Located, causes: Causes, changes: Causes, /) -> Located:
        """How `spikes` move with `changes` of their causes, from the first spike to the last."""

    def pull_back(
        self, spikes: Located, causes: Causes, cotangent: Located, wanted: Causes, /
    ) -> Causes:
        """The transpose: a gradient by the spikes becomes one by the causes, from last to first.

        `wanted` is `causes`, with None for each array that needs no gradient.
        """


def time_per_potential(
    slope: Float[Array, "..."], threshold: Float[Array, "..."]
) -> Float[Array, "..."]:
    """How far a crossing moves for each unit that the potential rises: `-1 / slope`.

    The slope is the denominator of Eq 11 to 13. At a spike that grazes the threshold it is zero,
    and the result is then huge, but finite.
    """
    return -1 / jnp.maximum(slope, jnp.finfo(slope.dtype).eps * threshold)


def differentiable(
    form: Form[Located, Causes], forward_mode: bool, spikes: Located, causes: Causes
) -> Located:
    """`spikes`, unchanged, as a function of the `causes` that they were located with."""
    if forward_mode:
        return _with_jvp(form, spikes, causes)
    return _with_vjp(form, spikes, causes)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_jvp(form: Form[Located, Causes], spikes: Located, causes: Causes) -> Located:
    return spikes


@_with_jvp.defjvp
def _jvp(
    form: Form[Located, Causes], primals: tuple[Located, Causes], tangents: tuple[Located, Causes]
) -> tuple[Located, Located]:
    (spikes, causes), (_, changes) = primals, tangents
    spikes = _with_jvp(form, spikes, causes)  # the rule reads them, so higher derivatives recur
    return spikes, form.push_forward(spikes, causes, changes)


class _Residuals(NamedTuple, Generic[Located, Causes]):
    spikes: Located
    causes: Causes
    flags: list[Array]  # for each array of the causes, and empty if that needs no gradient


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _with_vjp(form: Form[Located, Causes], spikes: Located, causes: Causes) -> Located:
    return spikes


def _vjp_forward(
    form: Form[Located, Causes], spikes: Located, causes: Causes
) -> tuple[Located, _Residuals[Located, Causes]]:
    # None would not do: JAX keeps one structure for all uses of a call that it has traced.
    flags = [jnp.zeros(int(x.perturbed)) for x in jax.tree.leaves(causes)]
    spikes, causes = custom_vjp_primal_tree_values((spikes, causes))
    # Forward mode over this pass and the backward one gives Hessian-vector products.
    spikes = _with_jvp(form, spikes, causes)
    return spikes, _Residuals(spikes, causes, flags)


def _vjp_backward(
    form: Form[Located, Causes], saved: _Residuals[Located, Causes], cotangent: Located
) -> tuple[None, Causes | None]:
    if all(isinstance(x, SymbolicZero) for x in jax.tree.leaves(cotangent)):
        return None, None
    cotangent = jax.tree.map(
        lambda x, like: jnp.zeros_like(like) if isinstance(x, SymbolicZero) else x,
        cotangent,
        saved.spikes,
    )
    leaves, structure = jax.tree.flatten(saved.causes)
    kept = [x if flag.size else None for x, flag in zip(leaves, saved.flags)]
    wanted = jax.tree.unflatten(structure, kept)
    return None, form.pull_back(saved.spikes, saved.causes, cotangent, wanted)


_with_vjp.defvjp(_vjp_forward, _vjp_backward, symbolic_zeros=True)

"""Tells JAX's dead-code elimination how to drop the unread results of a primitive.

Like the XLA mark, this hook is no promise of JAX's, so it is used only with tested releases. With
any other, every result is computed.
"""

from collections.abc import Callable

from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import partial_eval

from .mark import is_tested_release

# From which results are read, to which operands are needed and the operation that remains.
Rule = Callable[[list[bool], JaxprEqn], tuple[list[bool], JaxprEqn]]


def register_pruning(primitive: Primitive, rule: Rule) -> None:
    """`rule` is called only if some result is read."""

    def prune(is_read: list[bool], *others: object) -> tuple[list[bool], JaxprEqn | None]:
        *_, equation = others  # releases of JAX differ in what comes before it
        assert isinstance(equation, JaxprEqn)
        return rule(is_read, equation) if any(is_read) else ([False] * len(equation.invars), None)

    if is_tested_release():
        partial_eval.dce_rules[primitive] = prune

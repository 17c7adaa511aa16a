"""Responses to one spike: postsynaptic potentials (PSP) and after-hyperpolarisations (AHP)."""

from ._exponential_ahp import ExponentialAHP
from ._macgregor import MacGregor

__all__ = ["ExponentialAHP", "MacGregor"]

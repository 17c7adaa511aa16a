"""Responses to one spike: postsynaptic potentials (PSP) and after-hyperpolarisations (AHP)."""

from ._adaptive_ahp import AdaptiveAHP
from ._alpha import Alpha
from ._custom import Custom
from ._double_exponential import DoubleExponential
from ._exponential_ahp import ExponentialAHP
from ._exponentials import Exponentials
from ._macgregor import MacGregor
from ._pulse import Pulse
from ._reset import Reset

__all__ = [
    "AdaptiveAHP",
    "Alpha",
    "Custom",
    "DoubleExponential",
    "ExponentialAHP",
    "Exponentials",
    "MacGregor",
    "Pulse",
    "Reset",
]

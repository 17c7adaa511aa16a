"""Responses to one spike: postsynaptic potentials (PSP) and after-hyperpolarisations (AHP).

A kernel is a function of a spike's age `s` in ms, and is zero up to and including age 0. The paper
writes ξ for a PSP and η for an AHP. Give kernels to a `Layer` as its `psp` and `ahp`, or call one
on ages to see its shape.

Every constant of a kernel is an array that can be trained. That of a PSP is a scalar or broadcasts
to the `[post, pre]` weights. That of an AHP is a scalar or has one value a neuron.

For a shape of your own, use `Custom`. To add a kernel to the library, start from `_base.py`.
"""

from ._adaptive_ahp import AdaptiveAHP
from ._alpha import Alpha
from ._custom import Custom
from ._delta import Delta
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
    "Delta",
    "DoubleExponential",
    "ExponentialAHP",
    "Exponentials",
    "MacGregor",
    "Pulse",
    "Reset",
]

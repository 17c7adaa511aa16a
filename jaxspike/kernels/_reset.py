from numpy.typing import ArrayLike

from ._exponential_ahp import ExponentialAHP


class Reset(ExponentialAHP):
    """The reset of a leaky integrate-and-fire neuron, as an AHP: a drop that leaks away.

    The membrane goes on integrating in a refractory period; it is not held.

    Args:
        amplitude: The threshold less the reset potential.
        tau: The membrane's time constant, in ms.
    """

    def __init__(self, amplitude: ArrayLike = 1.0, tau: ArrayLike = 10.0):
        super().__init__(amplitude, tau)

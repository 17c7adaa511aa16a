"""The reset of a LIF neuron: an `ExponentialAHP` with the defaults of `Layer.lif`."""

from numpy.typing import ArrayLike

from ._exponential_ahp import ExponentialAHP


class Reset(ExponentialAHP):
    """The reset of a leaky integrate-and-fire neuron, as an AHP: a drop that leaks away.

    At the age `s` it is

        η(s) = −amplitude · exp(−s / tau)

    The membrane goes on integrating in a refractory period; it is not held. Each constant is a
    scalar or has one value a neuron.

    Args:
        amplitude: The threshold less the reset potential.
        tau: The membrane's time constant, in ms.

    Examples:
        A neuron with a threshold of 1 that resets to 0.2:

        >>> import jaxspike as js
        >>> ahp = js.kernels.Reset(amplitude=0.8, tau=10.0)
        >>> [round(value, 2) for value in ahp([0.001, 10.0]).tolist()]
        [-0.8, -0.29]
    """

    def __init__(self, amplitude: ArrayLike = 1.0, tau: ArrayLike = 10.0):
        super().__init__(amplitude, tau)

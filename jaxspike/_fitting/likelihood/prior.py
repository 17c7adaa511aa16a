"""What the weights are expected to be, learnt from the inputs together.

The weights of input `i` are Gaussian, with the covariance `scales[i] * shapes`. So a weak input
borrows the form of its kernel from strong ones, and one that explains nothing shrinks away.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cell import HISTORY_TAUS, Cell

_HISTORY_SPREAD = 30 * HISTORY_TAUS**-0.6  # refractoriness is deep and brief
_BIAS_SPREAD = 100.0
_INERTIA = 0.05  # the inputs that the usual values count as


class Prior(NamedTuple):
    shapes: NDArray  # [taus, taus]
    scales: NDArray  # [inputs]

    @classmethod
    def usual(cls, cell: Cell) -> "Prior":
        return cls(np.eye(len(cell.taus)), np.ones(len(cell.weights)))

    def precision(self) -> NDArray:
        """The inverse covariance of a cell's `vector`."""
        of_inputs = np.kron(np.diag(1 / self.scales), np.linalg.inv(self.shapes))
        size = len(of_inputs)
        precision = np.diag([*np.zeros(size), *_HISTORY_SPREAD**-2, _BIAS_SPREAD**-2])
        precision[:size, :size] = of_inputs
        return precision

    def improved(self, weights: NDArray, covariances: NDArray) -> "Prior":
        """One step up the evidence, given each input's posterior mean and covariance.

        The evidence gains by the size of the means, and loses by how much the data pin them down.
        Each variance moves to the geometric mean at which the two balance.
        """
        inverse = np.linalg.inv(self.shapes)
        precisions = inverse / self.scales[:, None, None]
        pinned = precisions - precisions @ covariances @ precisions
        sizes = np.einsum("ik,kl,il->i", weights, inverse, weights)
        costs = np.einsum("ikl,kl->i", pinned, self.shapes)
        scales = np.sqrt((sizes + _INERTIA) / (costs + _INERTIA))

        usual = _INERTIA * np.eye(len(inverse))
        size = (weights.T / scales) @ weights + usual
        cost = np.tensordot(scales, pinned, 1) + usual
        root, inverse_root = _power(cost, 0.5), _power(cost, -0.5)
        return Prior(inverse_root @ _power(root @ size @ root, 0.5) @ inverse_root, scales)


def _power(matrix: NDArray, exponent: float) -> NDArray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T

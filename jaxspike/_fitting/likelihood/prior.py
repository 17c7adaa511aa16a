"""The Gaussian prior on a cell's parameters, which is learnt from its inputs together.

    weights[i] ~ Normal(0, scales[i] · covariance)

All inputs share the covariance over the PSPs, so a weak input borrows the form of its kernel from
strong ones. Each has its own scale, so one that explains nothing shrinks away. Both are set by
empirical Bayes: they climb the *evidence*, which is the likelihood with the weights integrated out.
The history and the bias have fixed, wide priors.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..types import ByInput
from .cell import HISTORY_TAUS, Cell

_HISTORY_STD = 30 * HISTORY_TAUS**-0.6  # refractoriness is deep and brief
_BIAS_STD = 100.0
_PSEUDO_INPUTS = 0.05  # the initial prior counts as this many inputs


class Prior(NamedTuple):
    covariance: Float[np.ndarray, "taus taus"]
    scales: ByInput

    @classmethod
    def initial(cls, cell: Cell) -> "Prior":
        """Independent weights, each with a variance of 1."""
        return cls(np.eye(len(cell.taus)), np.ones(len(cell.weights)))

    def precision(self) -> Float[np.ndarray, "parameters parameters"]:
        """The inverse covariance of all of a cell's `parameters`."""
        weight_block = np.kron(np.diag(1 / self.scales), np.linalg.inv(self.covariance))
        size = len(weight_block)
        precision = np.diag([*np.zeros(size), *_HISTORY_STD**-2, _BIAS_STD**-2])
        precision[:size, :size] = weight_block
        return precision

    def improved(
        self,
        weights: Float[np.ndarray, "inputs taus"],
        posterior_covariances: Float[np.ndarray, "inputs taus taus"],
    ) -> "Prior":
        """One step up the evidence, given each input's posterior mean w and covariance Σ.

        With the prior's precision Λ for that input, G = Λ − Λ Σ Λ says how far the data determine
        its weights. The evidence gains by the size of w, and loses by G. The two balance if

            scale² · trace(G C) = wᵀ C⁻¹ w              for each input, and
            C (Σ_i scale_i G_i) C = Σ_i w_i w_iᵀ / scale_i

        where C is the shared covariance. The step solves the first, and then the second.
        """
        inverse = np.linalg.inv(self.covariance)
        precisions = inverse / self.scales[:, None, None]
        determined = precisions - precisions @ posterior_covariances @ precisions
        sizes = np.einsum("ik,kl,il->i", weights, inverse, weights)
        costs = np.einsum("ikl,kl->i", determined, self.covariance)
        scales = np.sqrt((sizes + _PSEUDO_INPUTS) / (costs + _PSEUDO_INPUTS))

        ridge = _PSEUDO_INPUTS * np.eye(len(inverse))
        total_size = (weights.T / scales) @ weights + ridge
        total_cost = np.tensordot(scales, determined, axes=1) + ridge
        root, inverse_root = _matrix_power(total_cost, 0.5), _matrix_power(total_cost, -0.5)
        covariance = inverse_root @ _matrix_power(root @ total_size @ root, 0.5) @ inverse_root
        return Prior(covariance, scales)


def _matrix_power(
    matrix: Float[np.ndarray, "taus taus"], exponent: float
) -> Float[np.ndarray, "taus taus"]:
    """A power of a symmetric matrix, whose eigenvalues are first made positive."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T

"""What may stand in the place of a matrix of weights. `base` says how to add a kind."""

from .base import Connectivity, Weights, as_connectivity, as_weights
from .conv import Conv
from .pool import Pool
from .sparse import Sparse

__all__ = ["Connectivity", "Conv", "Pool", "Sparse", "Weights", "as_connectivity", "as_weights"]

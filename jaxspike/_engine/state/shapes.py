"""Names for the shapes of array that recur in the state form."""

from jax import Array
from jaxtyping import Bool, Float, Int

# For elementwise code, in which the arrays need only broadcast against each other.
Values = Float[Array, "..."]
Indices = Int[Array, "..."]
Mask = Bool[Array, "..."]

# A constant of the model: a scalar that all neurons share, or one value for each.
Constant = Float[Array, "..."]

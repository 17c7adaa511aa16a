"""Names for the kinds of value that appear everywhere.

Shapes are written with jaxtyping, for one instance: an enclosing `vmap` adds its axis unseen.
"""

from typing import Any

from jax import Array
from jaxtyping import Bool, Float, Int

Scalar = Float[Array, ""]
Time = Float[Array, ""]  # in ms
Index = Int[Array, ""]  # or a count
Flag = Bool[Array, ""]

Json = dict[str, Any]  # a JSON object

"""`Sparse`: a list of synapses."""

import hashlib
from functools import cached_property

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Float, Int

from ..._common.checks import Unchecked, is_traced, parameter
from .base import Connectivity, whole_numbers
from .wiring import Fan, Wiring


class _Pattern:
    """Where the synapses are. It is static, since `jax.grad` takes no network with integers."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]):
        self.places, self.shape = np.stack([rows, columns], dtype=np.int32), shape
        self.places.flags.writeable = False
        self._key = shape, hashlib.blake2b(self.places.data).digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Pattern) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"<{self.places.shape[1]:,} synapses in {self.shape}>"

    @cached_property
    def wiring(self) -> Wiring:
        order = np.lexsort(self.places).astype(np.int32)
        (targets, sources), (post, pre) = self.places[:, order], self.shape
        parameters = np.arange(len(order), dtype=np.int32)
        fan_out = Fan.from_synapses(pre, sources, targets, parameters)
        fan_in = Fan.from_synapses(post, targets, sources, parameters)
        return Wiring(self.shape, fan_out, fan_in, order)


class Sparse(Connectivity):
    """A sparse matrix of weights, whose memory and time follow the synapses that it has.

    Every stored entry is a synapse, even if it is zero, and repeated entries are summed. Training
    changes the `values`, and never where the synapses are. Its `delays` and `mask` are a scalar, a
    vector in the order of `values`, or a dense or sparse `[post, pre]` matrix.

    Args:
        matrix: `[post, pre]`; from `scipy.sparse`, a JAX `BCOO`, or `(values, (rows, columns))`.
            Of a dense array, the entries that are not zero count.
        shape: `(post, pre)`, to go with `(values, (rows, columns))`.

    Attributes:
        values: The weights, in the order in which `matrix` stores them.

    Examples:
        >>> import scipy.sparse
        >>> import jaxspike as js
        >>> weights = js.Sparse(scipy.sparse.csr_array([[0.0, 5.0], [-2.0, 0.0]]))
        >>> weights.values.tolist(), weights.rows.tolist(), weights.columns.tolist()
        ([5.0, -2.0], [0, 1], [1, 0])
        >>> network = js.Network([js.Layer.lif(weights)])
        >>> js.simulate(network, [[], [0.0]], 50.0).output.counts.tolist()
        [1, 0]
    """

    values: Float[Array, " synapses"]
    _pattern: _Pattern = eqx.field(static=True)

    def __init__(self, matrix: Unchecked, shape: tuple[int, int] | None = None):
        values, (rows, columns), shape = _entries(matrix, shape)
        post, pre = whole_numbers(shape, "a Sparse matrix's shape, [post, pre],", 2)
        self.values = parameter(values, "weights")
        rows, columns = np.asarray(rows), np.asarray(columns)
        try:
            places = np.ravel_multi_index((rows, columns), (post, pre))
        except (TypeError, ValueError):
            raise ValueError(f"rows and columns must be indices within {(post, pre)}") from None
        self._pattern = _Pattern(rows, columns, (post, pre))
        self._require_shapes("Sparse")
        _, firsts, repeats = np.unique(places, return_index=True, return_inverse=True)
        if len(firsts) < len(places):
            kept = np.sort(firsts)
            self.values = jnp.zeros_like(self.values).at[firsts[repeats]].add(self.values)[kept]
            self._pattern = _Pattern(rows[kept], columns[kept], (post, pre))

    def _require_shapes(self, name: str) -> None:
        if self.values.shape != self.rows.shape:
            raise ValueError(
                f"{name}.values has shape {self.values.shape}, for {len(self.rows)} synapses"
            )

    @property
    def rows(self) -> Int[np.ndarray, " synapses"]:
        """The target of each synapse."""
        return self._pattern.places[0]

    @property
    def columns(self) -> Int[np.ndarray, " synapses"]:
        """The source of each synapse."""
        return self._pattern.places[1]

    def to_scipy(self) -> scipy.sparse.coo_array:
        """The same weights as a SciPy matrix."""
        return scipy.sparse.coo_array((self.values, (self.rows, self.columns)), self.shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of targets and sources, `(post, pre)`."""
        return self._pattern.shape

    @property
    def _wiring(self) -> Wiring:
        return self._pattern.wiring

    @property
    def _grid(self) -> tuple[int, ...]:
        return self.shape

    def _per_parameter(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        if values.ndim == 2:
            post, pre = values.shape
            return jnp.asarray(values)[self.rows % post, self.columns % pre]
        return super()._per_parameter(values)

    def _aligned(self, values: Unchecked) -> Unchecked:
        if isinstance(values, BCOO | BCSR):
            values = Sparse(values)
        if isinstance(values, Sparse):
            values = values.to_scipy()
        if not scipy.sparse.issparse(values):
            return values
        if values.shape != self.shape:
            raise ValueError(f"a matrix of {values.shape} does not fit weights of {self.shape}")
        return scipy.sparse.csr_array(values)[self.rows, self.columns]

    def _arguments(self) -> dict[str, object]:
        return {"matrix": (self.values, (self.rows, self.columns)), "shape": self.shape}


def _entries(matrix: Unchecked, shape: Unchecked) -> tuple[Unchecked, Unchecked, Unchecked]:
    """The values, their rows and columns, and the shape."""
    if shape is not None:
        return *matrix, shape
    if isinstance(matrix, BCSR):
        matrix = matrix.to_bcoo()
    if is_traced(matrix.indices if isinstance(matrix, BCOO) else matrix):
        raise ValueError("a Sparse must be built outside jit: then replace its values")
    if not isinstance(matrix, BCOO):
        matrix = scipy.sparse.coo_array(matrix)
    if getattr(matrix, "n_sparse", matrix.ndim) != 2 or matrix.ndim != 2:
        raise ValueError(f"a Sparse needs a matrix with two sparse axes, but got {matrix!r}")
    if not isinstance(matrix, BCOO):
        return matrix.data, matrix.coords, matrix.shape
    indices = np.asarray(matrix.indices)
    kept = np.flatnonzero((indices < matrix.shape).all(1))  # the others are padding
    return matrix.data[kept], indices[kept].T, matrix.shape

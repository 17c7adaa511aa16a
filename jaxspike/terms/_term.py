"""An n-ary term from a user's function, with or without bounds on its slope."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._common.checks import parameter
from .._common.times import positive_time
from .._common.types import Scalar
from ..kernels._base import Ages, Range, Values
from ._base import Interaction, TermLandmarks

_SlopeBounds = Callable[[Sequence[Ages], Sequence[Ages]], tuple[Values, Values]]

_YOUNGEST, _OLDEST = 0.1, 1e5  # ms; the ages between which a term is sampled
_SAMPLES = 2**14  # the number of those ages, to the power of the number of arguments
_LEAST_REACH = 500.0  # ms; the samples are too coarse to rule out a response before then


class Term(Interaction):
    """Your own n-ary term, from one `jnp` function of the ages of `n` input spikes.

    The potential of the neuron `post` gains

        Σ weights[post, i, j, ...] · function(age on input i, age on input j, ...)

    The sum is over all ordered tuples of remembered input spikes, a spike with itself included.
    Ages count from arrival, after the layer's delays. In online learning a tuple keeps the weight
    that was in force when its first-listed spike arrived.

    With `slopes`, no crossing is missed. Without it, the search finds every crossing that keeps
    the potential at or above the threshold for `resolution` ms, and may miss briefer ones. A
    spike that it finds has its exact time either way.

    The function is sampled to find the age at which it has faded. One that never fades makes every
    tuple of the run count, which is slow unless the network has a finite `memory`.

    Args:
        weights: `[post, pre, ..., pre]`, with one `pre` for each argument of `function`.
        function: An elementwise `jnp` function of positive ages in ms, which broadcast together.
        slopes: `slopes(young, old)` gives the lowest and the highest rate of change of `function`
            as all ages grow from the list `young` to the list `old`. Ages may be negative, and
            the term must then rise from zero without a jump.
        resolution: The longest step of the search without `slopes`, in ms.

    Examples:
        This neuron has only a term, and fires only if its two inputs come close together.

        >>> import jax.numpy as jnp
        >>> import jaxspike as js
        >>> def coincidence(first, second):
        ...     return first * second * jnp.exp(-(first + second) / 2)
        >>> term = js.terms.Term([[[0.0, 3.0], [0.0, 0.0]]], coincidence)
        >>> network = js.Network([js.Layer([[0.0, 0.0]], terms=[term])])
        >>> js.simulate(network, [[1.0], [2.0]], 20.0).output.counts.tolist()
        [1]
        >>> js.simulate(network, [[1.0], [9.0]], 20.0).output.counts.tolist()
        [0]
    """

    function: Callable[..., Values] = eqx.field(static=True)
    slopes: _SlopeBounds | None = eqx.field(static=True)
    resolution: float = eqx.field(static=True)

    def __init__(
        self,
        weights: ArrayLike,
        function: Callable[..., Values],
        slopes: _SlopeBounds | None = None,
        resolution: float = 0.1,
    ):
        if not callable(function) or not (slopes is None or callable(slopes)):
            raise ValueError("function, and slopes if given, must be functions")
        self.weights = parameter(weights, "weights")
        self.function, self.slopes = function, slopes
        self.resolution = positive_time(resolution, "resolution")

    def _shape(self, *ages: Ages) -> Values:
        return self.function(*ages)

    def _reach(self, landmarks: TermLandmarks, scale: Scalar) -> Ages:
        with jax.ensure_compile_time_eval():  # the function has no constants that could change
            ages, heights = self._survey()
        rounding = jnp.finfo(scale.dtype).eps * 4 * jnp.minimum(heights.max(), scale)
        faded = jnp.where(heights > rounding, np.append(ages[1:], np.inf), _LEAST_REACH)
        return jnp.maximum(faded.max(), _LEAST_REACH).astype(scale.dtype)

    def _survey(self) -> tuple[Float[np.ndarray, " ages"], Float[Array, " ages"]]:
        """Ages of a tuple's oldest spike, and the largest magnitude of the term at each.

        Every other spike is tried at fixed ages, and at fixed lags behind the oldest.
        """
        arity = self.weights.ndim - 1
        ages = np.geomspace(_YOUNGEST, _OLDEST, round(_SAMPLES ** (1 / arity)))
        lags = np.append(0, -ages)
        oldest, *others = np.meshgrid(ages, *[np.append(lags, ages)] * (arity - 1), indexing="ij")
        younger = [np.where(x > 0, np.minimum(x, oldest), oldest + x) for x in others]
        tuples = ([*younger[:at], oldest, *younger[at:]] for at in range(arity))
        heights = jnp.stack([jnp.abs(self(*map(jnp.asarray, x))) for x in tuples], 1)
        return ages, jnp.nanmax(heights.reshape(len(ages), -1), 1)

    def _slopes(
        self, landmarks: TermLandmarks, young: Sequence[Ages], old: Sequence[Ages]
    ) -> Range:
        assert self.slopes is not None  # otherwise the search uses `_grid`
        low, high = self.slopes(young, old)
        return Range(low, high)

    @property
    def _grid(self) -> float | None:
        return self.resolution if self.slopes is None else None

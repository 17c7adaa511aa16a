"""The summed responses to spike trains of any length, for several time constants at once.

The response to a train at a time t is a sum over its earlier spikes s, with u = (t - s)/tau:

    Σ w·u·exp(-u)    an alpha response, or
    Σ w·exp(-u)      an exponential one

Both are the voltage of a trace whose two time constants are equal. One pass over the spikes keeps
the trace that each one leaves, and the response at any time is then the decay of the last such
trace. Times stay float64 on the host. The device sees only ages, for which float32 is enough.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ..._common.checks import power_of_two
from ..._model.spikes import pooled
from ..._xla.cpu import tuned_jit
from .traces import Leak, Trace, add

_LONG_AGO = 1e7  # ms, after which nothing is left of a trace
_BLOCK = 2**16  # times that `total` works on at once
_FAINT = 1e-12  # products of smaller values are subnormal, and slow on some processors

_Trains = list[Float[np.ndarray, " _spikes"]]  # each of its own length
_Times = Float[np.ndarray, " times"]
_Taus = Float[np.ndarray, " taus"]


class Responses:
    """The responses to some spike trains, for each train and each time constant.

    Args:
        trains: Sorted times of arrival, in ms.
        taus: The time constants, in ms.
        weights: A row for each spike, train after train. By default all are one.
        exponential: Whether a response jumps up and then decays. Otherwise it is an alpha function.
    """

    def __init__(
        self,
        trains: _Trains,
        taus: _Taus,
        weights: Float[np.ndarray, "spikes taus"] | None = None,
        *,
        exponential: bool = False,
    ) -> None:
        # A train begins with a spike of no weight, so that every time has one before it.
        self._trains = [np.append(-np.inf, train) for train in trains]
        self._offsets = np.cumsum([0, *map(len, self._trains)])  # of the trains, laid end to end
        self._taus = np.asarray(taus, np.float32)
        size = power_of_two(max(self._offsets[-1], 4096))  # few sizes, so few compilations
        gaps = np.full(size, _LONG_AGO, np.float32)
        jumps, is_spike = np.zeros((size, len(taus)), np.float32), np.zeros(size, bool)
        for offset, train in zip(self._offsets, self._trains):
            spikes = slice(offset + 1, offset + len(train))
            gaps[spikes], is_spike[spikes] = np.minimum(np.diff(train), _LONG_AGO), True
        jumps[is_spike] = 1 if weights is None else weights
        self._traces = _after_each_spike(exponential, self._taus, gaps, jumps)

    @classmethod
    def pooled(
        cls,
        trains: _Trains,
        taus: _Taus,
        weights: Float[np.ndarray, "trains taus"],
        *,
        exponential: bool = False,
    ) -> "Responses":
        """All trains as one, each with its row of `weights`. That makes their `total` cheap."""
        times, sources = pooled(trains)
        return cls([times], taus, weights.astype(np.float32)[sources], exponential=exponential)

    def per_train(self, times: _Times) -> Float[np.ndarray, "times responses"]:
        """Every response at `times`: a column for each time constant, train after train."""
        indices, ages = self._latest_spikes(times)
        return np.asarray(_decayed(self._taus, self._traces, indices, ages, is_summed=False))

    def total(self, times: _Times) -> _Times:
        """The sum of all responses, at any number of `times`."""
        totals = np.empty(len(times), np.float32)
        for first in range(0, len(times), _BLOCK):
            block = times[first : first + _BLOCK]
            indices, ages = self._latest_spikes(np.pad(block, (0, _BLOCK - len(block)), "edge"))
            summed = np.asarray(_decayed(self._taus, self._traces, indices, ages, is_summed=True))
            totals[first : first + _BLOCK] = summed[: len(block)]
        return totals

    def _latest_spikes(
        self, times: _Times
    ) -> tuple[Int[np.ndarray, "times trains"], Float[np.ndarray, "times trains"]]:
        """The index and the age of each train's last spike before each time."""
        indices = np.empty((len(self._trains), len(times)), np.int32)
        ages = np.empty(indices.shape, np.float32)
        for row, (offset, train) in enumerate(zip(self._offsets, self._trains)):
            low, high = train.searchsorted([times.min(), times.max()])
            latest = train[low:high].searchsorted(times) + (low - 1)
            indices[row], ages[row] = offset + latest, np.minimum(times - train[latest], _LONG_AGO)
        return indices.T, ages.T


@partial(tuned_jit, static_argnums=0)
def _after_each_spike(
    exponential: bool,
    taus: Float[Array, " taus"],
    gaps: Float[Array, " spikes"],
    jumps: Float[Array, "spikes taus"],
) -> Trace:
    """The trace just after each spike, given the gap in time before each."""
    leak, zero = Leak.with_taus(taus, taus), jnp.zeros_like(taus)

    def arrive(trace: Trace, spike: tuple[Array, Array]) -> tuple[Trace, Trace]:
        gap, jump = spike
        decayed = leak.decay(gap).apply(trace)
        trace = add(decayed, Trace(zero, jump) if exponential else Trace(jump, zero))
        return trace, trace

    _, traces = lax.scan(arrive, Trace(zero, zero), (gaps, jumps))
    return traces


@partial(jax.jit, static_argnames="is_summed")
def _decayed(
    taus: Float[Array, " taus"],
    traces: Trace,
    indices: Int[Array, "times trains"],
    ages: Float[Array, "times trains"],
    *,
    is_summed: bool,
) -> Float[Array, "times ..."]:
    """The voltages of the traces at `indices` after `ages`: their sum, or a column for each."""
    latest = jax.tree.map(lambda x: x.at[indices].get(mode="promise_in_bounds"), traces)
    voltages = Leak.with_taus(taus, taus).decay(ages[..., None]).apply(latest).voltage
    if is_summed:
        return voltages.sum((1, 2))
    return jnp.where(jnp.abs(voltages) < _FAINT, 0, voltages).reshape(len(indices), -1)

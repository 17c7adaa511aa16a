"""The summed responses to spike trains of any length, for several time constants at once.

One pass over the spikes keeps the trace that each one leaves. The response at any time is then
the decay of the last such trace. Times stay float64 on the host, and the device sees only ages.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from ..._common.checks import power_of_two
from ..._model.spikes import pooled
from ..._xla.cpu import tuned_jit
from .traces import Leak, Trace, add

_LONG_AGO = 1e7  # ms, after which nothing is left of a trace
_BLOCK = 2**16  # times
_FAINT = 1e-12  # products of smaller values are subnormal, and slow on some processors


class Responses:
    """Alpha responses, or with `at_once` exponential ones, for each train and time constant.

    Args:
        trains: Sorted times of arrival.
        taus: The time constants, in ms.
        weights: `[spikes of all trains, taus]`; one by default.
    """

    def __init__(
        self,
        trains: list[NDArray],
        taus: NDArray,
        weights: NDArray | None = None,
        *,
        at_once: bool = False,
    ) -> None:
        # A train begins with a spike of no weight, so that every time has one before it.
        self._trains = [np.append(-np.inf, train) for train in trains]
        self._firsts = np.cumsum([0, *map(len, self._trains)])
        self._taus = np.asarray(taus, np.float32)
        size = power_of_two(max(self._firsts[-1], 4096))  # few sizes, so few compilations
        gaps = np.full(size, _LONG_AGO, np.float32)
        jumps, is_spike = np.zeros((size, len(taus)), np.float32), np.zeros(size, bool)
        for first, train in zip(self._firsts, self._trains):
            gaps[first + 1 : first + len(train)] = np.minimum(np.diff(train), _LONG_AGO)
            is_spike[first + 1 : first + len(train)] = True
        jumps[is_spike] = 1 if weights is None else weights
        self._traces = _after_each_spike(at_once, self._taus, gaps, jumps)

    @classmethod
    def pooled(
        cls, trains: list[NDArray], taus: NDArray, weights: NDArray, *, at_once: bool = False
    ) -> "Responses":
        """All trains as one, each with its row of `weights`. That makes their total cheap."""
        times, sources = pooled(trains)
        return cls([times], taus, weights.astype(np.float32)[sources], at_once=at_once)

    def each(self, times: NDArray) -> NDArray:
        """`[times, trains * taus]`."""
        return np.asarray(_decayed(False, self._taus, self._traces, *self._latest(times)))

    def total(self, times: NDArray) -> NDArray:
        """The sum of `each` at any number of times."""
        totals = np.empty(len(times), np.float32)
        for first in range(0, len(times), _BLOCK):
            block = times[first : first + _BLOCK]
            latest = self._latest(np.pad(block, (0, _BLOCK - len(block)), "edge"))
            summed = np.asarray(_decayed(True, self._taus, self._traces, *latest))
            totals[first : first + _BLOCK] = summed[: len(block)]
        return totals

    def _latest(self, times: NDArray) -> tuple[NDArray, NDArray]:
        """The place and the age of each train's last spike before each time."""
        places = np.empty((len(self._trains), len(times)), np.int32)
        ages = np.empty(places.shape, np.float32)
        for row, (first, train) in enumerate(zip(self._firsts, self._trains)):
            low, high = train.searchsorted([times.min(), times.max()])
            latest = train[low:high].searchsorted(times) + (low - 1)
            places[row], ages[row] = first + latest, np.minimum(times - train[latest], _LONG_AGO)
        return places.T, ages.T


@partial(tuned_jit, static_argnums=0)
def _after_each_spike(at_once: bool, taus: Array, gaps: Array, jumps: Array) -> Trace:
    leak, zero = Leak.with_taus(taus, taus), jnp.zeros_like(taus)

    def arrive(trace: Trace, spike: tuple[Array, Array]) -> tuple[Trace, Trace]:
        gap, jump = spike
        trace = add(leak.decay(gap).of(trace), Trace(zero, jump) if at_once else Trace(jump, zero))
        return trace, trace

    return lax.scan(arrive, Trace(zero, zero), (gaps, jumps))[1]


@partial(jax.jit, static_argnums=0)
def _decayed(is_summed: bool, taus: Array, traces: Trace, places: Array, ages: Array) -> Array:
    latest = jax.tree.map(lambda x: x.at[places].get(mode="promise_in_bounds"), traces)
    voltages = Leak.with_taus(taus, taus).decay(ages[..., None]).of(latest).voltage
    if is_summed:
        return voltages.sum((1, 2))
    return jnp.where(jnp.abs(voltages) < _FAINT, 0, voltages).reshape(len(places), -1)

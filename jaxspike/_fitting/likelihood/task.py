"""One cell's spikes, and what may explain them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._common.intervals import Intervals
from ..._model.spikes import Trains

_SHORTEST_TICK, _LONGEST_TICK = 0.02, 10.0  # ms


class Task(NamedTuple):
    inputs: Trains  # one that the cell must not use is empty
    spikes: NDArray
    observed: Intervals

    def of_inputs(self, places: NDArray) -> "Task":
        return self._replace(inputs=[self.inputs[x] for x in places])

    def off_the_ticks(self, rng: np.random.Generator) -> "Task":
        """With each spike anywhere within its tick, if the times are rounded to a clock.

        Otherwise every lag is a whole number of ticks, and that would look like a sharp connection.
        """
        tick = _tick_of(np.concatenate([self.spikes, *self.inputs]))
        moved = self.spikes + tick * (rng.random(len(self.spikes)) - 0.5)
        return self._replace(spikes=np.sort(np.where(self.observed.has(moved), moved, self.spikes)))


def _tick_of(times: NDArray) -> float:
    """The shortest gap, if the other short ones are multiples of it. Otherwise zero."""
    gaps = np.diff(np.sort(times))
    gaps = gaps[gaps > _SHORTEST_TICK]
    tick = gaps.min(initial=np.inf)
    if tick > _LONGEST_TICK:
        return 0.0
    tick = np.median(gaps[gaps < 1.5 * tick])  # stored times have rounding errors of their own
    multiples = gaps[gaps < 20 * tick] / tick
    is_clock = (
        len(set(multiples.round())) > 3 and np.abs(multiples - multiples.round()).mean() < 0.1
    )
    return float(tick) if is_clock else 0.0

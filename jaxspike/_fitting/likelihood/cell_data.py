"""The data to which one cell is fitted: its target's spikes, and the inputs that may cause them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..._common.intervals import Intervals
from ..._model.spikes import Trains
from ..types import Train

_SHORTEST_TICK, _LONGEST_TICK = 0.02, 10.0  # ms


class CellData(NamedTuple):
    """One target's share of a `Dataset`."""

    inputs: Trains  # one that the cell must not use is empty
    spikes: Train
    observed: Intervals

    @property
    def mean_rate(self) -> float:
        """The target's spikes per ms of observed time."""
        return len(self.spikes) / self.observed.duration

    def select_inputs(self, indices: Int[np.ndarray, " selected"]) -> "CellData":
        return self._replace(inputs=[self.inputs[index] for index in indices])

    def dithered(self, rng: np.random.Generator) -> "CellData":
        """Moves each of the target's spikes within its tick, if the times are rounded to a clock.

        Otherwise every lag is a whole number of ticks, and that would look like a sharp connection.
        A spike that would leave the observed time stays where it is.
        """
        tick = _clock_tick(np.concatenate([self.spikes, *self.inputs]))
        moved = self.spikes + tick * (rng.random(len(self.spikes)) - 0.5)
        return self._replace(spikes=np.sort(np.where(self.observed.has(moved), moved, self.spikes)))


def _clock_tick(times: Train) -> float:
    """The period in ms of the clock to which `times` are rounded, or zero if there is none.

    It is the shortest gap between two times, if the other short gaps are multiples of that.
    """
    gaps = np.diff(np.sort(times))
    gaps = gaps[gaps > _SHORTEST_TICK]
    shortest = gaps.min(initial=np.inf)
    if shortest > _LONGEST_TICK:
        return 0.0
    tick = np.median(gaps[gaps < 1.5 * shortest])  # stored times have rounding errors of their own
    multiples = gaps[gaps < 20 * tick] / tick
    whole = multiples.round()
    is_clock = len(set(whole)) > 3 and np.abs(multiples - whole).mean() < 0.1
    return float(tick) if is_clock else 0.0

"""The times at which the likelihood is evaluated: every spike, and some blanks for each.

The likelihood of a train is `Σ log rate(spike) - ∫ rate dt`. The integral is large only where the
rate is, so blanks are drawn mostly there. Whether a point is a spike or a blank is then a logistic
regression, with the odds `rate / density of blanks`. Its maximum tends to that of the likelihood,
and has a sixteenth more variance (Baddeley et al. 2014, Biometrika 101:377).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cell import OfTimes
from .grid import Grid

_BLANKS = 16  # a spike
_FEWEST_BLANKS = 20_000
_EVEN_SHARE = 0.25  # of the blanks, which do not trust the rate
_HIGHEST = np.log(5.0)  # of a rate per ms; a first guess may be wild


class Points(NamedTuple):
    times: NDArray  # in order
    is_spike: NDArray
    log_density: NDArray  # of blanks, per ms

    def log_odds(self, log_rate: OfTimes) -> NDArray:
        return log_rate(self.times) - self.log_density

    def thinned(self, factor: int) -> "Points":
        """With one blank in `factor`."""
        kept = self.is_spike | (np.cumsum(~self.is_spike) % factor == 0)
        return Points(
            self.times[kept], self.is_spike[kept], self.log_density[kept] - np.log(factor)
        )


def draw_points(grid: Grid, log_rate: OfTimes, spikes: NDArray, rng: np.random.Generator) -> Points:
    """`log_rate` is a guess. A poor one costs precision, and brings no bias."""
    shares = grid.sample(lambda times: np.exp(np.minimum(log_rate(times), _HIGHEST)))
    shares *= (1 - _EVEN_SHARE) / shares.sum(dtype=float)
    shares += _EVEN_SHARE / grid.size
    ends, of_spikes = np.cumsum(shares, dtype=float), grid.places(spikes)

    count = max(_BLANKS * len(of_spikes), _FEWEST_BLANKS)
    quantiles = (np.arange(count) + rng.random(count)) * (ends[-1] / count)
    of_blanks = np.minimum(ends.searchsorted(quantiles), grid.size - 1) + rng.random(count)
    times = np.append(grid.observed.keep(spikes), grid.times(of_blanks))
    steps = np.append(of_spikes, of_blanks).astype(int)
    density = shares[steps] * (count / grid.step)
    order = np.argsort(times, kind="stable")
    return Points(times[order], order < len(of_spikes), np.log(density[order], dtype=float))

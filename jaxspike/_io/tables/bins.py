"""Recognises a *raster*, which holds counts of spikes in bins, and turns it into times."""

from collections.abc import Sequence

import numpy as np

from ..._common.units import MILLISECONDS
from ..context import STEPS, RawTrains, ReadContext, Values, option_hint, require_few_values
from .table import SAMPLE_ROWS, is_whole


def are_counts(lines: Sequence[Values]) -> bool:
    """Whether lines of one length hold a few whole numbers over and over, as no trains would."""
    if len(set(map(len, lines))) != 1 or not all(is_whole(line[:100]) for line in lines):
        return False
    values = np.concatenate(lines)
    if len(values) < 3 or values.min() < 0 or not is_whole(values) or all(map(_rises, lines)):
        return False
    if values.max() <= 1 or (np.mean(values == 0) > 0.5 and values.max() <= 50):
        return True
    top = values[: 100 * SAMPLE_ROWS]
    are_padded_trains = all(_rises(np.trim_zeros(line, "b")) for line in lines)
    return not are_padded_trains and len(top) >= max(6, 2 * len(np.unique(top)))


def are_bin_times(times: Values) -> bool:
    """Whether times rise in equal steps, but for rounding."""
    steps = np.diff(times)
    return len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps.mean(), rtol=0.05, atol=0)


def first_bin(times: Values, unit: str | None, step: float | None) -> float | None:
    """The time of the first bin in steps, if the bins are one `step` wide or are numbered."""
    width = (times[-1] - times[0]) / (len(times) - 1)
    scales = [MILLISECONDS[unit]] if unit in MILLISECONDS else [step or 0, *MILLISECONDS.values()]
    fits = step and any(np.isclose(width * scale, step, rtol=1e-2) for scale in scales)
    return times[0] / width if fits else None


def read_counts(lines: Sequence[Values], context: ReadContext, start: float = 0.0) -> RawTrains:
    """Puts each spike at its bin's time, which is measured in bins and is `start` for the first."""
    if context.time_step is None:
        raise raster_error()
    require_few_values(sum(line.sum() for line in lines))
    context.note("it is a raster: each spike is put at the time of its bin")
    trains = [np.repeat(start + np.arange(len(line)), line.astype(int)) for line in lines]
    return RawTrains(trains, unit=STEPS)


def raster_error(more_advice: str = "") -> ValueError:
    return ValueError(
        "it holds only zeros and ones, or other small counts, so it is a binned raster and not "
        "spike times. To read it, give the width of a bin as "
        f"{option_hint('time-step', 'MS')}{more_advice}"
    )


def _rises(line: Values) -> bool:
    return bool((np.diff(line) > 0).all())

"""Recognises a *raster*, which holds counts of spikes in bins, and turns it into times."""

from collections.abc import Sequence

import numpy as np

from ..._common.units import MILLISECONDS
from ..context import STEPS, RawTrains, ReadContext, Values, option_hint, require_few_values
from .headings import is_neuron, unit_of_heading
from .table import SAMPLE_ROWS, Column, is_whole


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


def read_timed_counts(
    lines: Sequence[Values], names: Sequence[Column], context: ReadContext
) -> RawTrains | None:
    """Reads lines of counts beside one of the bins' times. Returns None for any other lines."""
    clock = next((index for index, line in enumerate(lines) if are_bin_times(line)), None)
    if clock is None or len(lines) < 2 or len(set(map(len, lines))) > 1:
        return None
    times, counts = lines[clock], [*lines[:clock], *lines[clock + 1 :]]
    if not all(is_whole(x) and x.min() >= 0 for x in counts) or all(map(_rises, counts)):
        return None
    width, unit = (times[-1] - times[0]) / (len(times) - 1), unit_of_heading(names[clock])
    step = context.time_step or np.nan
    scales = [MILLISECONDS[unit]] if unit in MILLISECONDS else [step, *MILLISECONDS.values()]
    labels = [x for x in (*names[:clock], *names[clock + 1 :]) if isinstance(x, str)]
    is_pairs = len(counts) == 1 and all(map(is_neuron, labels))  # as times and ids would be
    if not np.isclose(width * np.array(scales), step, rtol=1e-2).any():
        if is_pairs or not are_counts(counts) or min(map(np.min, counts)) > 0:
            return None
        if context.time_step is not None:
            raise ValueError(f"its bins are {width:g} apart, which is not that time_step")
    if is_pairs and not (labels or context.layout):
        raise ValueError("it has counts in bins, or ids: give --layout columns, or time,neuron")
    return read_counts(counts, context, times[0] / width)._replace(labels=labels or None)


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

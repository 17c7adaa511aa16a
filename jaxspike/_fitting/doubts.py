"""Says when the result of a fit should not be trusted."""

import warnings
from collections.abc import Iterator

from .._io.reading import listed
from .._training.result import SilenceWarning
from .assessment import Assessment
from .data import Data
from .likelihood.rule import MOST_INPUTS
from .scores import jitter_for


def warn_of_doubts(assessments: list[Assessment], data: Data, window: float) -> list[str]:
    """Also gives the messages."""
    doubts = [*_of_data(data), *_of_scores(assessments, window)]
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=3)
    return list(map(str, doubts))


def _of_data(data: Data) -> Iterator[Warning]:
    if data.copies:
        pairs = listed((f"input {source} is target {target}" for source, target in data.copies), 10)
        yield UserWarning(f"a target is among the inputs, and is left out of its own fit: {pairs}")
    if len(data.inputs) > MOST_INPUTS:
        yield UserWarning(
            f"the likelihood gives a cell its {MOST_INPUTS} clearest inputs, of "
            f"{len(data.inputs)}. All are tested for a connection"
        )


def _of_scores(assessments: list[Assessment], window: float) -> Iterator[Warning]:
    if silent := [x.label for x in assessments if x.is_silent]:
        yield SilenceWarning(
            f"the fitted neurons {silent} went silent: they fire under 5% of the spikes"
        )
    if far_off := [x for x in assessments if x.is_far_off]:
        counts = (f"{x.label} ({x.predicted} spikes for {x.recorded} recorded)" for x in far_off)
        yield UserWarning(f"the predicted rate is far off for {listed(counts, 10)}")
    if lucky := [x.label for x in assessments if x.has_no_skill]:
        yield UserWarning(
            f"no skill in timing for {listed(lucky)}: the predicted spikes score no better than "
            f"when they are jittered by {jitter_for(window):g} ms"
        )
    if empty := [x.label for x in assessments if not x.recorded]:
        yield UserWarning(f"there are no spikes to score for {listed(empty)}")

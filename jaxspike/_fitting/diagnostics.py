"""Warns when the data or the scores show that the result of a fit should not be trusted."""

import warnings
from collections.abc import Iterator

from .._io.context import listed
from .._training.result import SilenceWarning
from .assessment import Assessment
from .dataset import Dataset
from .likelihood.estimate import MOST_INPUTS
from .scores import jitter_for


def issue_warnings(assessments: list[Assessment], dataset: Dataset, window: float) -> list[str]:
    """Warns at the line that called `fit`, and returns the messages for its report."""
    issued = [*_data_warnings(dataset), *_score_warnings(assessments, window)]
    for warning in issued:
        warnings.warn(warning, stacklevel=4)
    return list(map(str, issued))


def _data_warnings(dataset: Dataset) -> Iterator[Warning]:
    if dataset.copies:
        pairs = (f"input {source} is target {target}" for source, target in dataset.copies)
        yield UserWarning(
            f"a target is among the inputs, and is left out of its own fit: {listed(pairs, 10)}"
        )
    if len(dataset.inputs) > MOST_INPUTS:
        yield UserWarning(
            f"the likelihood gives a cell its {MOST_INPUTS} clearest inputs, of "
            f"{len(dataset.inputs)}. All are tested for a connection"
        )


def _score_warnings(assessments: list[Assessment], window: float) -> Iterator[Warning]:
    if silent := [target.label for target in assessments if target.is_silent]:
        yield SilenceWarning(
            f"the fitted neurons {silent} went silent: they fire under 5% of the spikes"
        )
    if far_off := [target for target in assessments if target.is_rate_far_off]:
        counts = (
            f"{target.label} ({target.predicted_count} spikes for {target.recorded_count} recorded)"
            for target in far_off
        )
        yield UserWarning(f"the predicted rate is far off for {listed(counts, 10)}")
    if unskilled := [target.label for target in assessments if target.has_no_skill]:
        yield UserWarning(
            f"no skill in timing for {listed(unskilled)}: the predicted spikes score no better "
            f"than when they are jittered by {jitter_for(window):g} ms"
        )
    if empty := [target.label for target in assessments if not target.recorded_count]:
        yield UserWarning(f"there are no spikes to score for {listed(empty)}")

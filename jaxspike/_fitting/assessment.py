"""Scores each fitted neuron on the held-out time, and says when a score should not be trusted."""

import warnings
from typing import NamedTuple

import numpy as np

from .._io.reading import listed
from .._model.spikes import Trains
from .._training.result import SilenceWarning
from .data import Data
from .likelihood.goodness import Goodness, goodness
from .likelihood.rule import MOST_INPUTS
from .problem import Problem
from .relay import commonest_lag, relay
from .scores import Jittered, gamma, jitter_for, jittered

_SILENT, _FAR_OFF = 0.05, 2.0  # a share of the recorded spikes, and a factor


class Assessment(NamedTuple):
    """Of one neuron. If nothing is held out, it is on the fitted time."""

    label: str
    gamma: float
    jittered: Jittered
    relay_gamma: float
    goodness: Goodness
    predicted: int  # spikes
    recorded: int

    @property
    def is_silent(self) -> bool:
        return self.predicted < _SILENT * self.recorded

    @property
    def is_far_off(self) -> bool:
        fewer, more = sorted((self.predicted, self.recorded))
        return more > _FAR_OFF * fewer and not self.is_silent

    @property
    def has_no_skill(self) -> bool:
        return self.recorded > 0 and not self.gamma > max(self.jittered.bound, 0)


def assess(problem: Problem, data: Data, predicted: Trains, start: float) -> list[Assessment]:
    """On the time from `start` on."""
    rng, window, assessments = np.random.default_rng([problem.jobs.seed, 2]), problem.window, []
    cells = zip(data.desired.labels, problem.cells, problem.data.tasks(), data.tasks(), predicted)
    for label, fitted, seen, task, ours in cells:
        observed = task.observed.between(start, np.inf)
        usual_rate = len(seen.spikes) and len(seen.spikes) / seen.observed.duration
        relayed = relay(task.inputs, commonest_lag(seen.inputs, [seen.spikes]))
        assessments.append(
            Assessment(
                label,
                gamma(ours, task.spikes, observed, window),
                jittered(ours, task.spikes, observed, window, rng),
                gamma(relayed, task.spikes, observed, window),
                goodness(fitted.cell, task._replace(observed=observed), usual_rate, rng),
                len(observed.keep(ours)),
                len(observed.keep(task.spikes)),
            )
        )
    return assessments


def warn_of_doubts(assessments: list[Assessment], data: Data, window: float) -> list[str]:
    """Also gives the messages."""
    doubts: dict[str, type[Warning]] = {}
    if data.copies:
        pairs = listed((f"input {x} is target {y}" for x, y in data.copies), 10)
        doubts[f"a target is among the inputs ({pairs}), and is left out"] = UserWarning
    if len(data.inputs) > MOST_INPUTS:
        doubts[
            f"the likelihood gives a cell its {MOST_INPUTS} clearest inputs, of {len(data.inputs)}. "
            "All are tested for a connection"
        ] = UserWarning
    if silent := [x.label for x in assessments if x.is_silent]:
        doubts[f"the fitted neurons {silent} went silent: they fire under 5% of the spikes"] = (
            SilenceWarning
        )
    if off := [
        f"{x.label} fires {x.predicted} spikes for {x.recorded}"
        for x in assessments
        if x.is_far_off
    ]:
        doubts[f"the rate is far off: the model of {listed(off, 10)} recorded"] = UserWarning
    if lucky := [x.label for x in assessments if x.has_no_skill]:
        doubts[
            f"no skill in timing for {listed(lucky)}: the predicted spikes score no better than "
            f"when they are jittered by {jitter_for(window):g} ms"
        ] = UserWarning
    if empty := [x.label for x in assessments if not x.recorded]:
        doubts[f"there is no score for {listed(empty)}, which has no held-out spikes"] = UserWarning
    for message, kind in doubts.items():
        warnings.warn(message, kind, stacklevel=3)
    return list(doubts)

"""Scores each fitted neuron on the held-out time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model.spikes import Trains
from .data import Data
from .likelihood.goodness import Goodness, goodness
from .likelihood.task import Task
from .problem import Problem
from .relay import commonest_lag, relay
from .scores import Jittered, gamma, jittered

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


def start_assessing(
    problem: Problem, data: Data, start: float
) -> Callable[[Trains], list[Assessment]]:
    """On the time from `start` on. What needs no predicted spikes is begun at once."""
    data, window = (
        data._replace(observed=[x.between(start, np.inf) for x in data.observed]),
        problem.window,
    )
    fitted_parts = problem.data.tasks()

    def of_cell(index: int, task: Task, rng: np.random.Generator) -> tuple[float, Goodness]:
        seen = fitted_parts[index]
        usual_rate = len(seen.spikes) and len(seen.spikes) / seen.observed.duration
        relayed = relay(task.inputs, commonest_lag(seen.inputs, [seen.spikes]))
        relay_gamma = gamma(relayed, task.spikes, task.observed, window)
        return relay_gamma, goodness(problem.cells[index].cell, task, usual_rate, rng)

    def finish(predicted: Trains) -> list[Assessment]:
        rng = np.random.default_rng(problem.jobs.seed)
        cells = zip(data.desired.labels, predicted, data.desired, data.observed, wait())
        return [
            Assessment(
                label,
                gamma(ours, theirs, observed, window),
                jittered(ours, theirs, observed, window, rng),
                *begun,
                len(observed.keep(ours)),
                len(observed.keep(theirs)),
            )
            for label, ours, theirs, observed, begun in cells
        ]

    wait = problem.jobs.start("scoring", of_cell, (0.0, Goodness(0.0, np.empty(0))), data, window)
    return finish

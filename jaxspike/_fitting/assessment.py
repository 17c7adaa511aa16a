"""Scores each fitted neuron on the held-out time, or on the fitted time if none is held out.

`result.py` reports the scores, and `diagnostics.py` warns of poor ones.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model.spikes import Trains
from .baseline import commonest_lag, relay
from .dataset import Dataset
from .likelihood.cell_data import CellData
from .likelihood.goodness import Goodness, goodness_of_fit
from .rules.problem import Problem
from .scores import JitteredGamma, jittered_gamma, observed_gamma

_SILENT_SHARE = 0.05  # of the recorded spikes
_FAR_OFF_FACTOR = 2.0  # between the predicted and the recorded count


class Assessment(NamedTuple):
    """The scores of one target."""

    label: str
    gamma: float  # of the network, running free
    jittered: JitteredGamma
    relay_gamma: float  # of the baseline, which relays every input spike
    goodness: Goodness  # of the noisy cell
    predicted_count: int
    recorded_count: int

    @property
    def is_silent(self) -> bool:
        return self.predicted_count < _SILENT_SHARE * self.recorded_count

    @property
    def is_rate_far_off(self) -> bool:
        fewer, more = sorted((self.predicted_count, self.recorded_count))
        return more > _FAR_OFF_FACTOR * fewer and not self.is_silent

    @property
    def has_no_skill(self) -> bool:
        """Whether the spikes score no better than jittered ones might, or Γ is undefined."""
        return self.recorded_count > 0 and not self.gamma > max(self.jittered.bound, 0)


class _EarlyScores(NamedTuple):
    """The scores that need no predicted spikes."""

    relay_gamma: float
    goodness: Goodness


def start_assessing(
    problem: Problem, whole: Dataset, start: float
) -> Callable[[Trains], list[Assessment]]:
    """Starts to score the `whole` recording from time `start` on.

    What needs no predicted spikes begins at once, in the background. The function that is returned
    takes those spikes, and finishes the work.
    """
    held_out, window = whole.observed_from(start), problem.window
    wait = _start_early_scores(problem, held_out)

    def finish(predictions: Trains) -> list[Assessment]:
        rng = np.random.default_rng(problem.jobs.seed)
        targets = zip(held_out.desired.labels, predictions, held_out.desired, held_out.observed)
        return [
            Assessment(
                label=label,
                gamma=observed_gamma(predicted, recorded, observed, window),
                jittered=jittered_gamma(predicted, recorded, observed, window, rng),
                relay_gamma=early.relay_gamma,
                goodness=early.goodness,
                predicted_count=len(observed.keep(predicted)),
                recorded_count=len(observed.keep(recorded)),
            )
            for (label, predicted, recorded, observed), early in zip(targets, wait())
        ]

    return finish


def _start_early_scores(problem: Problem, held_out: Dataset) -> Callable[[], list[_EarlyScores]]:
    """The baselines take their lag and their rate from the fitted part, as the model does."""
    fitted_parts = problem.dataset.by_target()

    def score(index: int, data: CellData, rng: np.random.Generator) -> _EarlyScores:
        fitted = fitted_parts[index]
        mean_rate = fitted.mean_rate if len(fitted.spikes) else 0.0
        relayed = relay(data.inputs, commonest_lag(fitted.inputs, [fitted.spikes]))
        return _EarlyScores(
            observed_gamma(relayed, data.spikes, data.observed, problem.window),
            goodness_of_fit(problem.cells[index].cell, data, mean_rate, rng),
        )

    template = _EarlyScores(0.0, Goodness(0.0, np.empty(0)))
    return problem.jobs.start("scoring", score, held_out, template=template, setting=problem.window)

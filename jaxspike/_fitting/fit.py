"""Splits a recording, runs a rule on its start, and scores the rest."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._common.checks import require_count
from .._io.model import Model
from .._io.recording import Recording, as_recording
from .._io.report import Report
from .._model.spikes import Inputs, Spikes, Trains, between
from .._running.predict import predict
from .._running.stream import first_spike, last_spike
from .._training.result import SilenceWarning
from .figure import draw_fit
from .kalman import fit_kalman, is_few_enough
from .likelihood import fit_likelihood, is_small_enough
from .paper import fit_paper
from .problem import Fitted, Problem, gammas
from .relay import commonest_lag, relay

RULES = {"likelihood": fit_likelihood, "kalman": fit_kalman, "paper": fit_paper}


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Report):
    """A `Report` whose `save` also writes `model.npz`.

    Attributes:
        model: The fitted `Model`.
        predicted: Its spikes over the whole recording, running free.
        holdout_gamma: Its coincidence factor on the held-out part, averaged over neurons.
    """

    model: Model
    predicted: Recording
    holdout_gamma: float

    def _files(self) -> dict[str, bytes]:
        return super()._files() | {"model.npz": self.model._to_bytes()}


def fit(
    inputs: Inputs,
    desired: Spikes | Iterable[ArrayLike],
    *,
    holdout: float = 0.3,
    hidden: Sequence[int] = (),
    rule: str | None = None,
    seed: int = 0,
    checkpoints: str | os.PathLike | None = None,
    progress: bool = True,
) -> Fit:
    """Fits a network to the start of a recording, and scores it on the rest.

    Args:
        inputs: The recorded input trains, in ms.
        desired: The recorded trains of the neurons to model, in ms.
        holdout: The share of the time, up to the last spike, that is kept for scoring.
        hidden: The sizes of any hidden layers.
        rule: `"likelihood"` suits noisy recordings, `"kalman"` precise ones, and `"paper"` is
            the online rule. By default two are tried, and the better on the fitted part is kept.
        seed: For the initial weights.
        checkpoints: A folder that keeps the state. The same call goes on from there.
        progress: Whether to show a progress bar.
    """
    inputs, desired = as_recording(inputs, "inputs"), as_recording(desired, "desired")
    hidden = tuple(require_count(size, "hidden") for size in hidden)
    if rule not in (None, *RULES):
        raise ValueError(f"rule must be one of {', '.join(RULES)}, but got {rule!r}")
    if not 0 <= holdout < 1:
        raise ValueError(f"holdout must be at least 0 and under 1, but got {holdout}")
    start, end = _span([*inputs, *desired])
    split = start + (1 - holdout) * (end - start) if holdout else end
    seen = between(inputs, start, split), between(desired, start, split)
    for name, trains in zip(("inputs", "desired"), seen):
        if not any(map(len, trains)):
            raise ValueError(f"{name} has no spikes before {split:g} ms, the part that is fitted")

    folder = None if checkpoints is None else Path(checkpoints)
    problem = Problem(*seen, start, split, hidden, seed, progress, folder)
    rule, fitted = _best_fit(problem) if rule is None else (rule, RULES[rule](problem))
    settings = {"rule": rule, "holdout": holdout, "hidden": list(hidden), "seed": seed}
    channels = [inputs.labels[source] for source in fitted.sources]
    model = Model(fitted.network, channels, desired.labels, settings)
    predicted = model.predict(inputs, end, progress=progress)
    relayed = [relay(inputs, commonest_lag(seen[0], [train])) for train in seen[1]]

    scores = gammas(predicted, desired, split, end)
    held_out = [sum(map(len, between(x, split, end))) for x in (predicted, desired)]
    silent = _silent(predicted, desired, split if holdout else start, end)
    numbers: dict[str, Any] = settings | {
        "updates": fitted.updates,
        "split_ms": split,
        "holdout_gamma": _mean(scores),
        "holdout_gamma_by_neuron": dict(zip(desired.labels, scores)),
        "relay_gamma": _mean(gammas(relayed, desired, split, end)),
        "train_gamma": _mean(gammas(predicted, desired, start, split)),
        "holdout_predicted_spikes": held_out[0],
        "holdout_recorded_spikes": held_out[1],
        "silent": bool(silent),
    }
    if silent:
        message = f"the fitted neurons {silent} went silent: they fire under 5% of the spikes"
        warnings.warn(message, SilenceWarning, stacklevel=2)
    figure = draw_fit(model, inputs, desired, predicted, start, split, end)
    return Fit("fit", numbers, _summary(numbers), figure, model, predicted, _mean(scores))


def _span(trains: Trains) -> tuple[float, float]:
    """From time zero to just past the last spike, unless the spikes begin far from zero."""
    first, last = first_spike(trains), last_spike(trains)
    return 0.0 if 0 <= first <= 0.05 * last else first, float(np.nextafter(last, np.inf))


def _best_fit(problem: Problem) -> tuple[str, Fitted]:
    """Tries the rules that suit the problem. Their scores on the fitted part decide."""

    def score(attempt: tuple[str, Fitted]) -> float:
        network, sources, _ = attempt[1]
        predicted = predict(network, [problem.inputs[x] for x in sources], problem.end)
        return np.nan_to_num(
            _mean(gammas(predicted, problem.desired, problem.start, problem.end)), nan=-np.inf
        )

    names = ["likelihood"] if is_small_enough(problem) and not problem.hidden else ["paper"]
    names += ["kalman"] * is_few_enough(problem)
    return max(((name, RULES[name](problem)) for name in names), key=score)


def _mean(scores: list[float]) -> float:
    return float("nan") if np.isnan(scores).all() else float(np.nanmean(scores))


def _silent(predicted: Trains, recorded: Recording, start: float, end: float) -> list[str]:
    trains = zip(recorded.labels, between(predicted, start, end), between(recorded, start, end))
    return [label for label, ours, theirs in trains if len(ours) < 0.05 * len(theirs)]


def _summary(numbers: dict[str, Any]) -> str:
    def score(name: str) -> str:
        return "undefined" if np.isnan(numbers[name]) else f"{numbers[name]:.3f}"

    return (
        f"rule {numbers['rule']}, fitted on the spikes before "
        f"{numbers['split_ms'] / 1000:.1f} s\n"
        f"coincidence factor, fitted part            {score('train_gamma')}\n"
        f"coincidence factor, held out               {score('holdout_gamma')}\n"
        f"the same for relaying every input spike    {score('relay_gamma')}\n"
        f"held-out spikes: {numbers['holdout_predicted_spikes']} predicted, "
        f"{numbers['holdout_recorded_spikes']} recorded"
    )

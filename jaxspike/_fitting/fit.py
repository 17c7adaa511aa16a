"""Splits a recording, runs a rule on its start, and scores the rest."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._common.checks import require_count
from .._common.times import positive_time
from .._io.model import Model
from .._io.recording import Recording
from .assessment import start_assessing
from .cells import fit_cells, fit_likelihood, noisy_network, start_testing
from .connections.table import tabulate
from .data import Data, gather
from .doubts import warn_of_doubts
from .figures.connections import draw_connections
from .figures.kernels import draw_kernels
from .figures.overview import draw_overview
from .jobs import open_jobs
from .kalman import fit_kalman, is_few_enough
from .paper import fit_paper
from .problem import Fitted, Problem
from .result import Fit, holdout_numbers, summary
from .scores import mean

RULES = {"likelihood": fit_likelihood, "kalman": fit_kalman, "paper": fit_paper}

_PRECISE = 0.8  # a coincidence factor, from which the Kalman step may do better still


class _Attempt(NamedTuple):
    model: Model
    predicted: Recording
    updates: int | None
    gamma: float  # on the fitted part


def fit(
    inputs: Any,
    desired: Any = None,
    *,
    target: Any = None,
    observed: Any = None,
    holdout: float = 0.3,
    window: float = 2.0,
    hidden: Sequence[int] = (),
    rule: str | None = None,
    seed: int = 0,
    checkpoints: str | os.PathLike | None = None,
    progress: bool = True,
) -> Fit:
    """Fits recorded neurons from their inputs, and says which inputs are connected.

    The model is fitted to the start of the recording, and scored on the rest. The table of
    connections uses all of it.

    Args:
        inputs: The recorded input trains, in ms. For repeated trials, `Trials` or a list with the
            trains of each.
        desired: Likewise, the trains of the neurons to model.
        target: In place of `desired`: the label of one of the `inputs`, which is then fitted from
            the others. A list of labels, or `"all"`, fits each in turn.
        observed: Pairs of times in ms, outside which nothing counts. With trials, they hold for
            each. A `Recording` may also know when each of its trains was observed.
        holdout: The share of the observed time, up to the last spike, that is kept for scoring.
        window: A predicted spike is a hit within this many ms of a recorded one.
        hidden: The sizes of any hidden layers.
        rule: `"likelihood"` suits noisy recordings, `"kalman"` precise ones, and `"paper"` is
            the online rule. By default the likelihood is used, and on a precise recording the
            Kalman step is tried too.
        seed: For all random choices.
        checkpoints: A folder that keeps the state. The same call goes on from there.
        progress: Whether to show a progress bar.
    """
    hidden = tuple(require_count(size, "hidden") for size in hidden)
    window = positive_time(window, "window")
    if rule not in (None, *RULES):
        raise ValueError(f"rule must be one of {', '.join(RULES)}, but got {rule!r}")
    if rule == "likelihood" and hidden:
        raise ValueError("the likelihood rule fits no hidden layers: use the rule kalman or paper")
    if not 0 <= holdout < 1:
        raise ValueError(f"holdout must be at least 0 and under 1, but got {holdout}")
    data = gather(inputs, desired, target, observed)
    seen, split, end = _fitted_part(data, holdout)

    settings = {"holdout": holdout, "hidden": list(hidden), "seed": seed, "window_ms": window}
    first_rule = rule or ("paper" if hidden else "likelihood")
    with open_jobs(seed, checkpoints, progress) as jobs:
        cells = fit_cells(seen, jobs, will_run=first_rule == "likelihood")
        problem = Problem(seen, cells, split, window, hidden, jobs)
        fitted = RULES[first_rule](problem)
        # These go on in the background while the model runs free.
        wait_for_effects = start_testing(problem, data)
        assess = start_assessing(problem, data, split if holdout else -np.inf)
        noisy = noisy_network(problem).as_model(data)

        def run_free(name: str, fitted: Fitted) -> _Attempt:
            model = fitted.as_model(data, {"rule": name} | settings, noisy)
            predicted = model.predict(data.inputs, end, progress=progress)
            return _Attempt(model, predicted, fitted.updates, mean(problem.gammas(predicted)))

        best = run_free(first_rule, fitted)
        if rule is None and is_few_enough(problem) and (hidden or best.gamma > _PRECISE):
            both = best, run_free("kalman", fit_kalman(problem))
            best = max(both, key=lambda x: np.nan_to_num(x.gamma, nan=-np.inf))
        effects, assessments = wait_for_effects(), assess(best.predicted)

    connections = tabulate(effects, data.inputs.labels, data.desired.labels, data.allowed)
    numbers = best.model.info | holdout_numbers(assessments, holdout > 0)
    numbers |= {
        "updates": best.updates,
        "split_ms": split,
        "trial_starts_ms": data.trial_starts,
        "train_gamma": best.gamma,
        "connection_threshold": connections.threshold,
        "connected": [[row.source, row.target] for row in connections.connected],
        "warnings": warn_of_doubts(assessments, data, window),
    }
    return Fit(
        "fit",
        numbers,
        summary(numbers, connections),
        draw_overview(data, best.predicted, cells, assessments, split),
        best.model,
        best.predicted,
        numbers["holdout_gamma"],
        connections,
        draw_connections(connections, data),
        draw_kernels(cells, connections, data),
    )


def _fitted_part(data: Data, holdout: float) -> tuple[Data, float, float]:
    """Also gives the times at which it ends, and at which the recording does."""
    observed = data.any_observed
    if not observed.duration:
        raise ValueError("no target was observed at any time of the recording")
    end = float(observed.stops[-1])
    split = float(observed.time_at((1 - holdout) * observed.duration)) if holdout else end
    seen = data.before(split)
    for name, trains in (("inputs", seen.inputs), ("desired", seen.desired)):
        if not any(map(len, trains)):
            raise ValueError(f"{name} has no spikes before {split:g} ms, the part that is fitted")
    return seen, split, end

"""The public `fit`, which runs the steps of this package in order.

1. Bring the arguments into one form, and hold out the end of the recording (`dataset`).
2. Fit a noisy cell to each target (`likelihood_steps`).
3. Make a network without noise, by one of the `rules`, and let it run free.
4. Test each input for a connection (`connections`), and score the held-out part (`assessment`).
5. Report it all (`diagnostics`, `result`, `figures`).
"""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._common.checks import require_count
from .._common.times import positive_time
from .._io.model import Model
from .._io.recording import Recording
from .._xla.host import on_host
from .assessment import start_assessing
from .connections.table import tabulate
from .dataset import Dataset, TargetLabels, as_dataset
from .diagnostics import issue_warnings
from .figures.connections import draw_connections
from .figures.kernels import draw_kernels
from .figures.overview import draw_overview
from .jobs import open_jobs
from .likelihood_steps import fit_cells, noisy_network, start_testing_connections
from .result import Fit, holdout_numbers, summarise
from .rules import RULES
from .rules.by_kalman_step import is_affordable
from .rules.problem import Problem, Solution
from .scores import mean_of_defined
from .trials import TrainsOrTrials

_PRECISE_GAMMA = 0.8  # from here on, the Kalman step may do better than the likelihood


class _Split(NamedTuple):
    """A recording, divided in time into a fitted and a held-out part."""

    fitted_part: Dataset
    time: float  # at which the held-out part begins
    end: float  # of the whole recording


class _Attempt(NamedTuple):
    """What came of one rule."""

    model: Model
    predicted: Recording  # over the whole recording
    updates: int | None
    gamma: float  # on the fitted part


@on_host
def fit(
    inputs: TrainsOrTrials,
    desired: TrainsOrTrials | None = None,
    *,
    target: TargetLabels | None = None,
    observed: ArrayLike | None = None,
    holdout: float = 0.3,
    window: float = 2.0,
    hidden: Sequence[int] = (),
    rule: str | None = None,
    seed: int = 0,
    checkpoints: str | os.PathLike | None = None,
    progress: bool = True,
) -> Fit:
    """Fits recorded neurons from their inputs, and says which inputs are connected.

    Each neuron is first modelled as firing at random, at a rate λ with

        log λ(t) = b + Σ_i Σ_s k_i(t − s − d_i) + Σ_r h(t − r)

    Here s runs over the earlier spikes of input i, which has the kernel k_i and the delay d_i, and
    r over the neuron's own. The kernels and the history filter h maximise the log likelihood
    Σ_r log λ(r) − ∫ λ dt, under a prior. This model gives the table of connections. `rule` then
    makes a network without noise, which predicts the spikes.

    The model is fitted to the start of the recording, and scored on the rest. The table of
    connections uses all of it.

    Args:
        inputs: The recorded input trains, in ms. For repeated trials, `Trials` or a list with the
            trains of each.
        desired: The trains of the neurons to model, in the same form.
        target: In place of `desired`: the label of one of the `inputs`, which is then fitted from
            the others. A list of labels, or `"all"`, fits each in turn.
        observed: Pairs of times in ms, outside which nothing counts. With trials, they hold for
            each. A `Recording` may also know when each of its trains was observed.
        holdout: The share of the observed time, up to the last spike, that is kept for scoring.
        window: A predicted spike is a hit within this many ms of a recorded one.
        hidden: The sizes of any hidden layers.
        rule: `"likelihood"` suits noisy recordings, `"kalman"` precise ones, and `"paper"` is
            the online rule. By default the likelihood is used, and on a precise recording the
            Kalman step is tried too. With `hidden` layers, the default is the better of the
            online rule and the Kalman step.
        seed: For all random choices.
        checkpoints: A folder that keeps the state. The same call goes on from there.
        progress: Whether to show a progress bar.

    Returns:
        A `Report` that prints as a summary. It also has the `model`, its `predicted` spikes, their
        coincidence factor `holdout_gamma`, the table of `connections`, a `connections_figure` and
        a `kernels_figure`. Its `save` writes the numbers, the model, the table and the figures.

    Examples:
        A cell repeats about half of the spikes of input a, some 3 ms later, and ignores input b.
        It also fires by itself, at 5 Hz.

        >>> import numpy as np
        >>> import jaxspike as js
        >>> a, b = js.experiments.poisson(2, 30_000.0, rate=20.0)
        >>> rng = np.random.default_rng(0)
        >>> repeated = a[rng.random(len(a)) < 0.5]
        >>> driven = repeated + rng.normal(3.0, 0.5, len(repeated))
        >>> cell = np.append(driven, rng.uniform(0.0, 30_000.0, 150))
        >>> recording = js.Recording([a, b, cell], ["a", "b", "cell"])
        >>> fit = js.fit(recording, target="cell", progress=False)
        >>> [(row.source, row.target) for row in fit.connections.connected]
        [('a', 'cell')]
        >>> fit.holdout_gamma > 0.3
        True
        >>> fit.model.predict(recording).labels
        ['cell']
        >>> [path.name for path in fit.save("fitted")]
        ['fit.json', 'fit.png', 'model.npz', 'connections.csv', 'connections.png', 'kernels.png']
    """
    hidden = tuple(require_count(size, "hidden") for size in hidden)
    window = positive_time(window, "window")
    _check_options(rule, hidden, holdout)
    dataset = as_dataset(inputs, desired, target, observed)
    split = _hold_out(dataset, holdout)

    settings = {"holdout": holdout, "hidden": list(hidden), "seed": seed, "window_ms": window}
    first_rule = rule or ("paper" if hidden else "likelihood")
    with open_jobs(seed, checkpoints, progress) as jobs:
        cells = fit_cells(split.fitted_part, jobs, precompile=first_rule == "likelihood")
        problem = Problem(split.fitted_part, cells, split.time, window, hidden, jobs)
        first_solution = RULES[first_rule](problem)
        # These go on in the background while the model runs free.
        wait_for_effects = start_testing_connections(problem, dataset)
        finish_assessing = start_assessing(problem, dataset, split.time if holdout else -np.inf)
        noisy = noisy_network(problem).as_model(dataset)

        def run_free(name: str, solution: Solution) -> _Attempt:
            model = solution.as_model(dataset, info={"rule": name} | settings, noisy=noisy)
            predicted = model.predict(dataset.inputs, split.end, progress=progress)
            gamma = mean_of_defined(problem.gammas(predicted))
            return _Attempt(model, predicted, solution.updates, gamma)

        best = run_free(first_rule, first_solution)
        if rule is None and is_affordable(problem) and (hidden or best.gamma > _PRECISE_GAMMA):
            attempts = best, run_free("kalman", RULES["kalman"](problem))
            best = max(attempts, key=lambda attempt: np.nan_to_num(attempt.gamma, nan=-np.inf))
        effects, assessments = wait_for_effects(), finish_assessing(best.predicted)

    connections = tabulate(effects, dataset.inputs.labels, dataset.desired.labels, dataset.allowed)
    numbers = best.model.info | holdout_numbers(assessments, is_held_out=holdout > 0)
    numbers |= {
        "updates": best.updates,
        "split_ms": split.time,
        "trial_starts_ms": dataset.trial_starts,
        "train_gamma": best.gamma,
        "connection_threshold": connections.threshold,
        "connected": [[row.source, row.target] for row in connections.connected],
        "warnings": issue_warnings(assessments, dataset, window),
    }
    return Fit(
        name="fit",
        numbers=numbers,
        summary=summarise(numbers, connections),
        figure=draw_overview(dataset, best.predicted, cells, assessments, split.time),
        model=best.model,
        predicted=best.predicted,
        holdout_gamma=numbers["holdout_gamma"],
        connections=connections,
        connections_figure=draw_connections(connections, dataset),
        kernels_figure=draw_kernels(cells, connections, dataset),
    )


def _check_options(rule: str | None, hidden: tuple[int, ...], holdout: float) -> None:
    if rule not in (None, *RULES):
        raise ValueError(f"rule must be one of {', '.join(RULES)}, but got {rule!r}")
    if rule == "likelihood" and hidden:
        raise ValueError("the likelihood rule fits no hidden layers: use the rule kalman or paper")
    if not 0 <= holdout < 1:
        raise ValueError(f"holdout must be at least 0 and under 1, but got {holdout}")


def _hold_out(dataset: Dataset, holdout: float) -> _Split:
    """Sets aside the last share `holdout` of the observed time. The rest must have spikes."""
    observed = dataset.any_observed
    if not observed.duration:
        raise ValueError("no target was observed at any time of the recording")
    end = float(observed.stops[-1])
    time = float(observed.time_at((1 - holdout) * observed.duration)) if holdout else end
    fitted_part = dataset.before(time)
    for name, trains in (("inputs", fitted_part.inputs), ("desired", fitted_part.desired)):
        if not any(map(len, trains)):
            raise ValueError(f"{name} has no spikes before {time:g} ms, the part that is fitted")
    return _Split(fitted_part, time, end)

"""An escape-noise likelihood, for recordings in which a spike follows an input with some chance.

Each input reaches the neuron through parallel synapses: a brief PSP that sets when it can fire,
and slow ones that together form the kernel of the input's history. At the peak of each brief PSP
the neuron fires with a probability that is logistic in its potential, which is linear in the
weights. So the likelihood is concave, and Newton's method finds its maximum.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import expit

from .._io.checkpoint import Checkpoint
from .._model.layer import Layer
from .._model.network import Network
from .._model.spikes import Trains
from ..kernels import Alpha, ExponentialAHP
from ..kernels._base import Kernel
from .calibrate import best_threshold
from .problem import Fitted, Problem
from .relay import best_lag

_BRIEF = 0.15  # ms
_TAUS = np.array([_BRIEF, *np.geomspace(1, 120, 10)])
_AHP_TAUS = np.array([4.0, 12.0, 40.0])
_MEMORY, _WINDOW = 500.0, 2.0  # ms
_RIDGE, _NEWTON_STEPS = 0.1, 25
_CUTS = np.linspace(-1.2, 0.2, 8)  # log odds from which the neuron fires
_LARGEST = 3e8  # entries of the design matrix


class _Neuron(NamedTuple):
    """In units of log odds: it fires where `weights · PSPs + AHP + bias` passes a cut."""

    weights: np.ndarray
    bias: float
    delay: float
    ahp: float
    ahp_tau: float
    drive: float  # the most that slow PSPs add up to


def fit_likelihood(problem: Problem) -> Fitted:
    if problem.hidden:
        raise ValueError("the likelihood rule fits no hidden layers: use the rule kalman or paper")
    if not is_small_enough(problem):
        raise ValueError("the recording is too large for the likelihood rule: fit fewer inputs")
    fits = []
    for index, train in enumerate(problem.desired):
        saved = Checkpoint(problem.checkpoint(f"likelihood-{index}"), problem.inputs, train)
        blank = _Neuron(np.empty(0), 0.0, 0.0, 0.0, 0.0, 0.0)
        restored = saved.restore(blank)
        fits.append(_fit_neuron(problem.inputs, train) if restored is blank else restored)
        saved.store(fits[-1])
    neurons = jax.tree.map(lambda *values: np.array(values), *fits)
    sources = np.repeat(np.arange(len(problem.inputs)), len(_TAUS)).tolist()
    channels = [problem.inputs[source] for source in sources]

    # Adding as much to the brief PSPs as to the threshold changes no decision at their peaks. It
    # keeps the slow PSPs from firing the neuron by themselves, but lets two brief ones add up.
    candidates = []
    for share in (1.5,) if len(problem.inputs) == 1 else (1.5, 0.3):
        lift = share * np.maximum(neurons.drive, 1) + np.maximum(neurons.bias + 2, 0)
        threshold = lift - neurons.bias
        weights = neurons.weights + np.outer(
            lift, np.e * (np.tile(_TAUS, len(problem.inputs)) == _BRIEF)
        )
        psp = Alpha(np.tile(_TAUS, len(problem.inputs)))
        ahp = ExponentialAHP(neurons.ahp / threshold, neurons.ahp_tau)
        layer = Layer(weights / threshold[:, None], np.reshape(neurons.delay, (-1, 1)), psp, ahp)
        factors = 1 + _CUTS[:, None] / threshold
        candidates.append(best_threshold(Network([layer], _MEMORY), channels, problem, factors))
    return Fitted(max(candidates, key=lambda x: x[1].mean())[0], sources, None)


def is_small_enough(problem: Problem) -> bool:
    return sum(map(len, problem.inputs)) * len(problem.inputs) * len(_TAUS) <= _LARGEST


def _fit_neuron(inputs: Trains, desired: np.ndarray) -> _Neuron:
    lag = max(best_lag(inputs, desired, _WINDOW), _BRIEF)
    peaks = np.sort(np.concatenate(inputs)) + lag
    after = np.minimum(peaks.searchsorted(desired), len(peaks) - 1)
    nearest = np.where(
        abs(peaks[after - 1] - desired) < abs(peaks[after] - desired), after - 1, after
    )
    fired = np.isin(np.arange(len(peaks)), nearest[abs(peaks[nearest] - desired) <= _WINDOW])

    psps = np.hstack([_traces(Alpha(_TAUS), train + lag - _BRIEF, peaks) for train in inputs])
    weights, bias, _ = best = _maximise(psps, fired)
    # The AHP follows the model's own spikes, because no recorded ones will be there to lean on.
    ahps = _traces(
        ExponentialAHP(1.0, _AHP_TAUS), peaks[psps @ weights + bias > _CUTS.mean()], peaks
    )
    ahp = 0.0, _AHP_TAUS[0]
    for tau, trace in zip(_AHP_TAUS, ahps.T):
        both, bias, likelihood = _maximise(np.column_stack([psps, trace]), fired)
        if both[-1] > 0 and likelihood > best[2]:
            best, ahp = (both[:-1], bias, likelihood), (both[-1], tau)
    is_slow = np.tile(_TAUS, len(inputs)) != _BRIEF
    return _Neuron(*best[:2], lag - _BRIEF, *ahp, (psps @ (best[0] * is_slow)).max())


def _traces(kernel: Kernel, arrivals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The summed responses to `arrivals` at `times`, with a column for each of its constants."""
    ends, starts = arrivals.searchsorted(times), arrivals.searchsorted(times - _MEMORY)
    respond, total = jax.jit(lambda ages: kernel(ages[:, None])), 0.0
    for back in range(1, max((ends - starts).max(), 1) + 1):
        is_there = ends - back >= starts
        ages = np.zeros(len(times))
        ages[is_there] = times[is_there] - arrivals[ends[is_there] - back]
        total = total + respond(ages)
    return np.asarray(total, float)


def _maximise(features: np.ndarray, fired: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The weights, the bias and the log likelihood, under a weak Gaussian prior."""
    design = np.column_stack([features, np.ones(len(features))])

    def log_likelihood(weights: np.ndarray) -> float:
        odds = design @ weights
        return odds @ fired - np.logaddexp(0, odds).sum() - _RIDGE / 2 * weights @ weights

    weights = np.zeros(design.shape[1])
    for _ in range(_NEWTON_STEPS):
        chance = expit(design @ weights)
        curvature = (design.T * (chance * (1 - chance))) @ design + _RIDGE * np.eye(len(weights))
        step = np.linalg.solve(curvature, design.T @ (fired - chance) - _RIDGE * weights)
        weights = max((weights + step / 2**halving for halving in range(4)), key=log_likelihood)
        if np.abs(step).max() < 1e-5:
            break
    return weights[:-1], weights[-1], log_likelihood(weights)

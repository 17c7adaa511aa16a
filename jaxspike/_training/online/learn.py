"""Runs the online rule over a whole recording, in bounded memory."""

import os
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import optax
from numpy.typing import ArrayLike

from ..._io.checkpoint import Checkpoint
from ..._model.network import Network, float_type, require_finite_memory, require_inputs
from ..._model.spikes import Inputs, Spikes, as_trains
from ..._model.status import raise_on_failure
from ..._running.stream import all_forgotten, guess_max_inputs, last_spike, stretches, with_room
from ..._xla.cpu import tuned_jit
from .advance import advance
from .rule import OnlineRule

_advance = tuned_jit(advance, static_argnums=0)
_CURVE_POINTS = 512
_UNANSWERED = 50  # desired spikes in a row, and a tenth of all, make a neuron count as silent


class SilenceWarning(UserWarning):
    """A supervised neuron does not fire, so no gradient reaches it."""


class LearningResult(eqx.Module):
    """The result of `learn`.

    Attributes:
        network: The trained network.
        updates: The number of updates made.
        silent: Whether a supervised neuron never fired, or stopped for good, against the wish of
            its desired train. Such a run has failed.
        curve: At most 512 rows of (updates so far, mean loss since the row before).
    """

    network: Network
    updates: int
    silent: bool
    curve: np.ndarray

    def __repr__(self) -> str:
        losses = ", loss {:.3g} to {:.3g}".format(*self.curve[[0, -1], 1]) if self.updates else ""
        return f"LearningResult({self.updates} updates{losses}{', SILENT' * self.silent})"


def learn(
    network: Network,
    inputs: Inputs,
    desired: Spikes | Iterable[ArrayLike],
    duration: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    progress: bool = True,
    callback: Callable[[Network, int], None] | None = None,
    checkpoint: str | os.PathLike | None = None,
    **options: Any,
) -> LearningResult:
    """Trains a network's weights with the paper's online rule, in one pass over a recording.

    The recording may have any length and start at any time. Buffers grow as they need to. To
    train a batch under `vmap`, use `OnlineRule`.

    Args:
        network: The network to start from.
        inputs: One train an input channel, in ms.
        desired: One train an output neuron, in ms.
        duration: The time at which to stop; by default just after the last spike's update.
        optimizer: Any optax optimiser; `capped_step()`, the paper's, by default.
        progress: Whether to show a progress bar in runs that take a while.
        callback: Called with the network and the number of updates, every 4 s of the recording.
        checkpoint: A file that keeps the state. The same call goes on from there.
        **options: Further arguments of `OnlineRule`, such as `loss` and `keep_sign`.
    """
    rule = OnlineRule(optimizer, **options)
    trains, wanted = as_trains(inputs, "inputs"), as_trains(desired, "desired")
    require_inputs(network, len(trains))
    require_finite_memory(network)
    rule._require_desired(network, len(wanted))
    settings = rule._settings(network)
    end = last_spike(trains + wanted) + 2 * rule.lag if duration is None else float(duration)
    sizes = {"max_inputs": guess_max_inputs(trains, network.memory), "max_recent": 64}
    state = rule.init(network, **sizes)
    raise_on_failure(state.status)

    def is_at_rest() -> bool:
        queues = state._inputs, state._desired, *(layer.log for layer in state._layers)
        return all_forgotten(queues, network, rule.lag)

    saved = Checkpoint(checkpoint, network, trains, wanted, end, state.optimizer_state)
    fresh = -np.inf, state, sizes, Curve(), _SilenceWatch(*np.zeros((3, len(wanted))))
    start, state, sizes, curve, watch = saved.restore(fresh)
    sizes = {name: int(size) for name, size in sizes.items()}
    label, step = "learning" if progress else None, partial(_advance, settings)
    for stretch in stretches(trains, wanted, start, end, float_type(network), is_at_rest, label):
        saved.store((stretch.origin, state, sizes, curve, watch), every=2.0)
        arguments = stretch.inputs, stretch.desired, stretch.duration
        state = with_room(step, state, arguments, sizes, lambda: rule.init(network, **sizes))
        updates, counts = int(state.updates), [np.asarray(x) for x in state.spike_counts]
        curve = curve.add(updates, float(state.error))
        fired = np.array([counts[layer][neuron] for layer, neuron in settings.supervised])
        times, sources = stretch.desired
        watch = watch.add(fired, np.bincount(sources, np.isfinite(times), len(wanted)))
        if callback is not None:
            callback(state.network, updates)
        if updates == rule.max_updates:
            break

    silent = watch.silent()
    if silent.size:
        warnings.warn(
            f"learning failed: the neurons of desired trains {silent.tolist()} are silent. The "
            "rule moves spikes but cannot create them: start from larger weights "
            "(scale_to_rate), or use kalman",
            SilenceWarning,
            stacklevel=2,
        )
    return LearningResult(state.network, int(state.updates), bool(silent.size), curve.rows())


class Curve(NamedTuple):
    """Running totals of the loss, thinned so that they never grow past a fixed number."""

    points: np.ndarray = np.zeros((1, 2))  # updates, and the loss so far
    spacing: int = 1

    def add(self, updates: int, error: float) -> "Curve":
        points = self.points
        if updates == points[-1, 0]:
            return self
        is_recent = len(points) > 1 and points[-1, 0] - points[-2, 0] < self.spacing
        points = np.vstack([points[:-1] if is_recent else points, (updates, points[-1, 1] + error)])
        if len(points) > _CURVE_POINTS:
            return Curve(points[::2], 2 * updates // len(points))
        return Curve(points, self.spacing)

    def rows(self) -> np.ndarray:
        updates, totals = self.points.T
        return np.stack([updates[1:], np.diff(totals) / np.diff(updates)], 1)


class _SilenceWatch(NamedTuple):
    """Counts of spikes, for each desired train."""

    fired: np.ndarray
    desired: np.ndarray
    unanswered: np.ndarray

    def add(self, fired_so_far: np.ndarray, newly_desired: np.ndarray) -> "_SilenceWatch":
        unanswered = np.where(fired_so_far > self.fired, 0, self.unanswered + newly_desired)
        return _SilenceWatch(fired_so_far, self.desired + newly_desired, unanswered)

    def silent(self) -> np.ndarray:
        stopped = self.unanswered >= np.maximum(_UNANSWERED, self.desired / 10)
        return np.flatnonzero(stopped | ((self.fired == 0) & (self.desired > 0)))

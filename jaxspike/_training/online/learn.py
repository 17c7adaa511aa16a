"""Runs the online rule over a whole recording, in bounded memory."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import optax
from numpy.typing import ArrayLike

from ..._common.times import finite_time
from ..._engine.queue import split
from ..._io.checkpoint import Checkpoint, Reader
from ..._model.checked_network import checked_for_rule
from ..._model.network import Network, float_type
from ..._model.spikes import Inputs, Spikes, as_trains
from ..._model.status import raise_on_failure
from ..._running.runaway import refuse_runaway
from ..._running.stream import (
    all_forgotten,
    grown,
    guess_max_inputs,
    last_spike,
    segments,
    step_and_grow,
)
from ..._xla.cpu import tuned_jit
from ..._xla.host import on_host
from .. import fingerprints
from ..result import Curve, LearningResult, SilenceWatch
from .advance import advance
from .rule import OnlineRule, at_rest
from .settings import Settings
from .state import OnlineState, memory_for
from .upgrade import stored_layout, upgraded

_advance = tuned_jit(advance, compile_sooner=True, static_argnums=0)


@on_host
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
    """Trains a network with the paper's online rule, in one pass over a recording.

    After every output or desired spike, the weights take a step down the gradient of the error
    (Eq 14 to 16); see `OnlineRule`.

    The recording may have any length and start at any time. Buffers grow as they need to. To
    train a batch under `vmap`, use `OnlineRule`.

    Args:
        network: The network to start from.
        inputs: One train an input channel, in ms.
        desired: One train an output neuron, in ms.
        duration: The time at which to stop; by default just after the last spike's update.
        optimizer: Any optax optimiser, or one from `trainable`; `capped_step()` by default.
        progress: Whether to show a progress bar in runs that take a while.
        callback: Called with the network and the number of updates, every 4 s of the recording.
        checkpoint: A file that keeps the state. The same call goes on from there, and any other
            is refused.
        **options: Further arguments of `OnlineRule`, such as `loss`, `keep_sign`, and `train`,
            which names other arrays than the weights.

    Returns:
        The trained `network`, the number of `updates`, the learning `curve`, and which supervised
        neurons were `silent`.

    Examples:
        The learner sees only the spikes of a witness, and moves its weight toward the witness's.

        >>> import jaxspike as js
        >>> inputs = js.experiments.poisson(1, 30_000.0, rate=10.0, seed=0)
        >>> witness, learner = (js.Network([js.Layer([[weight]])]) for weight in (8.0, 7.0))
        >>> result = js.learn(learner, inputs, js.predict(witness, inputs), progress=False)
        >>> round(float(result.network.layers[0].weights[0, 0]), 1)
        8.0
    """
    rule = OnlineRule(optimizer, **options)
    trains, wanted = as_trains(inputs, "inputs"), as_trains(desired, "desired")
    network = checked_for_rule(network, "learn", len(trains))
    rule._require_desired(network, len(wanted))
    settings = rule._settings(network)
    after_all = last_spike(trains + wanted) + 2 * rule.lag
    end = after_all if duration is None else finite_time(duration, "duration")
    sizes = {"max_inputs": guess_max_inputs(trains, float(memory_for(network))), "max_recent": 64}
    state = rule._init(network, **sizes)
    raise_on_failure(state.status)

    saved = Checkpoint(
        checkpoint,
        *(network, trains, wanted, end, state.optimizer_state),
        settings=lambda: fingerprints.of_network(network) | fingerprints.of_rule(settings, network),
    )
    fresh = _Saved(-np.inf, state, sizes, Curve(), SilenceWatch(*np.zeros((3, len(wanted)))))
    start, state, sizes, curve, watch = saved.restore(fresh, partial(_upgrade, settings, fresh))
    if rule.max_updates is not None and state.updates > rule.max_updates:
        raise ValueError(f"{checkpoint} is past max_updates, at {state.updates} updates")
    sizes = {name: int(size) for name, size in sizes.items()}

    def is_at_rest() -> bool:
        queues = state._inputs, state._desired, *(layer.log for layer in state._layers)
        return all_forgotten(queues, network, float(state._memory), rule.lag)

    label = "learning" if progress else None
    step, blank = partial(_advance, settings), partial(_blank, settings, network, sizes)
    for segment in segments(trains, wanted, start, end, float_type(network), is_at_rest, label):
        saved.store(_Saved(segment.origin, state, sizes, curve, watch), every=2.0)
        arguments = segment.inputs, segment.desired, segment.duration
        state = step_and_grow(step, state, arguments, sizes, blank, _refuse_runaway)
        updates, counts = int(state.updates), [np.asarray(x) for x in state.spike_counts]
        curve = curve.add(updates, float(state.error))
        fired = np.array([counts[layer][neuron] for layer, neuron in settings.supervised])
        times, sources = segment.desired
        watch = watch.add(fired, np.bincount(sources, np.isfinite(times), len(wanted)))
        if callback is not None:
            callback(state.network, updates)
        if updates == rule.max_updates:
            break

    silent = watch.warn(
        "The rule moves spikes but cannot create them: start from larger weights "
        "(scale_to_rate), or use kalman"
    )
    return LearningResult(state.network, int(state.updates), silent, curve.rows())


class _Saved(NamedTuple):
    """What a checkpoint of `learn` holds."""

    origin: float  # the time in the recording at which to go on
    state: OnlineState
    sizes: dict[str, int]  # `max_inputs` and `max_recent`, which grow as needed
    curve: Curve
    watch: SilenceWatch


def _blank(settings: Settings, network: Network, sizes: dict[str, int]) -> OnlineState:
    leeway = 1  # a factor on `max_recent`; these buffers can grow, so they need no reserve
    return at_rest(settings, network, sizes["max_inputs"], sizes["max_recent"], leeway)


def _upgrade(settings: Settings, fresh: _Saved, version: int, read: Reader) -> _Saved:
    """From a checkpoint before version 4, whose state had no memory of its own."""
    layout = fresh.state if version == 3 else stored_layout(fresh.state)
    old = read(fresh._replace(state=eqx.tree_at(lambda x: x._memory, layout, None)))
    old = old._replace(state=replace(old.state, _memory=memory_for(old.state.network)))
    if version == 3:
        return old
    state, max_recent = upgraded(old.state, settings.lag, int(old.sizes["max_recent"]))
    sizes = {"max_inputs": int(old.sizes["max_inputs"]), "max_recent": max_recent}
    blank = _blank(settings, fresh.state.network, sizes)
    return old._replace(state=grown(state, blank), sizes=sizes)


def _refuse_runaway(full: OnlineState) -> None:
    """Raises if a buffer filled because the activity runs away, so that growing would not help."""
    spikes = []
    for layer, state in zip(full.network.layers, full._layers):
        trains, _ = split(state.log, layer.size, 4 * state.log.capacity // layer.size)
        spikes.append(trains)
    refuse_runaway(full.network, spikes, 0.0)  # the logs are timed from the end of the segment

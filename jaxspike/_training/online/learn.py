"""Runs the online rule over a whole recording, in bounded memory."""

import os
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

from ..._common.times import one_time
from ..._engine.queue import split
from ..._io.checkpoint import Checkpoint
from ..._model.network import Network, float_type, require_finite_memory
from ..._model.spikes import Inputs, Spikes, as_trains
from ..._model.status import raise_on_failure
from ..._model.usable import usable
from ..._running.runaway import refuse_runaway
from ..._running.stream import (
    all_forgotten,
    grown,
    guess_max_inputs,
    last_spike,
    stretches,
    with_room,
)
from ..._xla.cpu import tuned_jit
from .. import fingerprints
from ..result import Curve, LearningResult, SilenceWatch
from .advance import advance
from .rule import OnlineRule, at_rest
from .state import OnlineState
from .upgrade import stored_layout, upgraded

_advance = tuned_jit(advance, compile_sooner=True, static_argnums=0)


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
    """
    rule = OnlineRule(optimizer, **options)
    trains, wanted = as_trains(inputs, "inputs"), as_trains(desired, "desired")
    network = usable(network, len(trains))
    require_finite_memory(network)
    rule._require_desired(network, len(wanted))
    settings = rule._settings(network)
    after_all = last_spike(trains + wanted) + 2 * rule.lag
    end = after_all if duration is None else one_time(duration, "duration")
    sizes = {"max_inputs": guess_max_inputs(trains, network.memory), "max_recent": 64}
    state = rule._init(network, **sizes)
    raise_on_failure(state.status)

    def is_at_rest() -> bool:
        queues = state._inputs, state._desired, *(layer.log for layer in state._layers)
        return all_forgotten(queues, network, rule.lag)

    def blank() -> OnlineState:
        return at_rest(settings, network, sizes["max_inputs"], sizes["max_recent"], 1)

    saved = Checkpoint(
        checkpoint,
        *(network, trains, wanted, end, state.optimizer_state),
        settings=lambda: fingerprints.of_network(network) | fingerprints.of_rule(settings, network),
    )
    fresh = -np.inf, state, sizes, Curve(), SilenceWatch(*np.zeros((3, len(wanted))))

    def upgrade(leaves: list) -> tuple:
        layout = jax.tree.structure((fresh[0], stored_layout(state), *fresh[2:]))
        start, stored, rooms, *records = jax.tree.unflatten(layout, leaves)
        stored, max_recent = upgraded(stored, rule.lag, int(rooms["max_recent"]))
        sizes.update(max_inputs=int(rooms["max_inputs"]), max_recent=max_recent)
        return start, grown(stored, blank()), sizes, *records

    start, state, sizes, curve, watch = saved.restore(fresh, upgrade)
    if rule.max_updates is not None and state.updates > rule.max_updates:
        raise ValueError(f"{checkpoint} is past max_updates, at {state.updates} updates")
    sizes = {name: int(size) for name, size in sizes.items()}
    label, step = "learning" if progress else None, partial(_advance, settings)
    for stretch in stretches(trains, wanted, start, end, float_type(network), is_at_rest, label):
        saved.store((stretch.origin, state, sizes, curve, watch), every=2.0)
        arguments = stretch.inputs, stretch.desired, stretch.duration
        state = with_room(step, state, arguments, sizes, blank, _refuse_runaway)
        updates, counts = int(state.updates), [np.asarray(x) for x in state.spike_counts]
        curve = curve.add(updates, float(state.error))
        fired = np.array([counts[layer][neuron] for layer, neuron in settings.supervised])
        times, sources = stretch.desired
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


def _refuse_runaway(full: OnlineState) -> None:
    """The logs of a state count from the end of its stretch."""
    spikes = (
        split(state.log, layer.size, 4 * state.log.capacity // layer.size)[0]
        for layer, state in zip(full.network.layers, full._layers)
    )
    refuse_runaway(full.network, spikes, 0.0)

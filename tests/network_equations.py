"""Integrates any network of `Layer.lif` layers with SciPy, from the equations in the manual."""

import heapq
from itertools import count, pairwise

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxspike as js
from jaxspike.kernels._derived import Derived

AT_ONCE = 1e-11  # ms


def matrices(synapses):
    """The whole weights and delays. The delays go through `to_dense` as if they were weights."""
    weights, delays = synapses.weights, np.asarray(synapses.delays)
    if not hasattr(weights, "to_dense"):
        return np.asarray(weights), np.broadcast_to(delays, weights.shape)
    if delays.ndim:
        delays = jax.tree.map(lambda _: weights._per_parameter(delays), weights).to_dense()
    return np.asarray(weights.to_dense()), np.broadcast_to(delays, weights.shape)


def integrate(network, inputs, duration, currents=None, times=()):
    """The trains of each layer, and the potentials of each layer and the readout at `times`."""
    parts = list(network.layers)
    parts += [] if network.readout is None else [network.readout._as_layer()]
    edges = np.cumsum([0, *(x.size for x in parts)])
    size, spiking = edges[-1], edges[len(network.layers)]

    def each(value):
        return np.concatenate([np.broadcast_to(np.ravel(value(x)), x.size) for x in parts]) * 1.0

    def adaptation(layer):
        return getattr(layer.ahp, "adaptation", [js.kernels.ExponentialAHP(0.0, 1.0)])[0]

    tau_mem, leak = each(lambda x: x.psp.tau_mem), each(lambda x: x.leak)
    threshold, refractory = each(lambda x: x.threshold), each(lambda x: x.refractory)
    reset = each(lambda x: np.nan if x.reset is None else x.reset)
    holds, filtered = each(lambda x: x.hold) > 0, each(lambda x: x.filtered_bias)
    bias = each(lambda x: 0 if x.bias is None else x.bias)
    amplitude, tau_a = each(lambda x: adaptation(x).amplitude), each(lambda x: adaptation(x).tau)
    threshold[spiking:] = np.inf

    # The rows of the state are v, the adaptation, and a current for each projection of a layer.
    tau_syn, projections = np.ones((max(len(x._synapses) for x in parts), size)), []
    for index, layer in enumerate(parts):
        for place, (synapses, source) in enumerate(zip(layer._synapses, network._sources(index))):
            psp = layer.psp if isinstance(synapses.psp, Derived) else synapses.psp
            tau_syn[place, edges[index] : edges[index + 1]] = np.ravel(getattr(psp, "tau_syn", 1))
            row = 2 + place if hasattr(psp, "tau_syn") else 0
            projections.append((source, edges[index], row, *matrices(synapses)))

    queue, order = [], count()

    def send(source, neuron, time):
        for _, first, row, weights, delays in (x for x in projections if x[0] == source):
            for target in np.flatnonzero(weights[:, neuron]):
                arrival = row, first + target, weights[target, neuron]
                heapq.heappush(queue, (time + delays[target, neuron], next(order), *arrival))

    for channel, train in enumerate(inputs):
        for time in train:
            send(-1, channel, time)
    stops = [duration, *times]
    for current in (currents or {}).values():
        stops += list(current.step * np.arange(len(current.values) + 1))

    def drive_after(time):
        drive = bias.copy()
        for index, current in (currents or {}).items():
            if (step := int((time + AT_ONCE) // current.step)) < len(current.values):
                drive[edges[index] : edges[index + 1]] += np.asarray(current.values[step])
        return drive

    now, state, ready = 0.0, np.zeros((2 + len(tau_syn), size)), np.full(size, -np.inf)
    fired, sampled = [[] for _ in range(spiking)], {}
    while True:
        sampled.setdefault(now, state[0] - state[1])
        is_free = ready <= now + AT_ONCE
        if now >= duration:
            break
        while queue and queue[0][0] <= now + AT_ONCE:
            _, _, row, target, weight = heapq.heappop(queue)
            state[row, target] += (
                weight * (row or is_free[target] or not holds[target]) / (row or 1)
            )
        over = np.flatnonzero(is_free & (state[0] - state[1] >= threshold - 1e-11))
        for neuron in over:
            fired[neuron].append(now)
            after = state[0, neuron] - threshold[neuron]
            state[0, neuron] = after if np.isnan(reset[neuron]) else reset[neuron]
            state[1, neuron] += amplitude[neuron]
            ready[neuron] = now + refractory[neuron]
            index = edges.searchsorted(neuron, "right") - 1
            send(index, neuron - edges[index], now)
        if len(over):
            continue

        def slopes(_, flat, drive=drive_after(now), moves=is_free | ~holds):
            v, a, *flows = flat.reshape(-1, size)
            by_flows = -np.array(flows) / tau_syn
            by_flows[0] += filtered * drive / tau_syn[0]
            by_v = moves * (sum(flows) + (1 - filtered) * drive - leak * v) / tau_mem
            return np.concatenate([by_v, -a / tau_a, by_flows.ravel()])

        def crossing(_, flat, is_free=is_free):
            return np.max(
                flat[:size] - flat[size : 2 * size] - threshold, where=is_free, initial=-1
            )

        crossing.terminal = True
        stop = min(x for x in (*stops, *ready, *(x[0] for x in queue[:1])) if x > now + AT_ONCE)
        options = {"events": crossing, "rtol": 1e-12, "atol": 1e-13, "max_step": 0.25}
        path = solve_ivp(slopes, (now, stop), state.ravel(), "DOP853", **options)
        now, state = path.t[-1], path.y[:, -1].reshape(-1, size)

    spans = list(pairwise(edges))
    potentials = np.array([sampled[time] for time in times]).reshape(-1, size).T
    return [fired[a:b] for a, b in spans[: len(network.layers)]], [
        potentials[a:b] for a, b in spans
    ]

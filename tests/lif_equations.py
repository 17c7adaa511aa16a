"""LIF neurons as differential equations, integrated by SciPy. It shares no code with the engine.

    tau_syn I' = -I        tau_mem v' = -v + I + bias        tau_k a_k' = -a_k

A neuron fires when `v` reaches `threshold + sum(a_k)`. Then `v` drops by the threshold, and each
`a_k` rises by its amplitude. A filtered bias enters the first equation instead of the second.
"""

import heapq

import numpy as np
from scipy.integrate import solve_ivp


def integrate(inputs, duration, weights, delays, tau_mem, tau_syn, **options):
    """The spike trains, and a function that gives `v - sum(a_k)` at a time."""
    size = len(weights)
    threshold, bias, refractory = (
        np.broadcast_to(options.get(name, default), size)
        for name, default in (("threshold", 1.0), ("bias", 0.0), ("refractory", 0.0))
    )
    adaptation = options.get("adaptation", [])
    amplitudes, taus = (
        np.reshape([np.broadcast_to(part[x], size) for part in adaptation], (-1, size))
        for x in (0, 1)
    )
    agenda = [(0.0, 0, 0.0), (duration, 0, 0.0)]  # time, neuron, jump of its current

    def send(time, source, weights, delays):
        for neuron, delay in enumerate(np.broadcast_to(delays, weights.shape)[:, source]):
            heapq.heappush(agenda, (time + delay, neuron, weights[neuron, source]))

    def slopes(_, flat):
        current, voltage, *slow = flat.reshape(-1, size)
        to_synapse = bias * (now >= 0) * options.get("filtered_bias", False)
        drive = current + bias * (now >= 0) - to_synapse
        decays = -np.reshape(slow, taus.shape) / taus
        return np.vstack(
            [(to_synapse - current) / tau_syn, (drive - voltage) / tau_mem, decays]
        ).ravel()

    def potential(flat):
        return flat.reshape(-1, size)[1] - flat.reshape(-1, size)[2:].sum(0)

    def excess(_, flat):
        return np.where(ready <= now, potential(flat) - threshold, -1).max()

    excess.terminal = True
    for source, train in enumerate(inputs):
        for time in train:
            send(time, source, weights, delays)
    now, state, ready = agenda[0][0], np.zeros((2 + len(taus), size)), np.full(size, -np.inf)
    trains, solutions = [[] for _ in range(size)], []
    while now < duration:
        while agenda[0][0] <= now:
            _, neuron, jump = heapq.heappop(agenda)
            state[0, neuron] += jump
        for neuron in np.flatnonzero((potential(state) > threshold - 1e-11) & (ready <= now)):
            trains[neuron].append(now)
            state[1, neuron] -= threshold[neuron]
            state[2:, neuron] += amplitudes[:, neuron]
            ready[neuron] = now + refractory[neuron]
            if refractory[neuron]:
                heapq.heappush(agenda, (ready[neuron], 0, 0.0))
            if "feedback" in options:
                send(now, neuron, *options["feedback"])
        exact = {"rtol": 1e-12, "atol": 1e-13, "max_step": 0.2, "dense_output": True}
        found = solve_ivp(slopes, (now, agenda[0][0]), state.ravel(), events=excess, **exact)
        now, state = found.t[-1], found.y[:, -1].reshape(-1, size).copy()
        solutions.append(found.sol)

    return trains, lambda time: potential(next(x for x in solutions if time <= x.t_max)(time))

"""A slow NumPy simulator that shares no code with the library: a fine grid, then Brent's method.

With `desired`, it also runs the online rule, with Eq 12 to 16 summed spike by spike.
"""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import brentq

GRID, LOOK_AHEAD = 0.01, 4.0


def macgregor(s, alpha, beta, tau):
    age = np.where(s.real > 0, s, 1)
    return (s.real > 0) * np.exp(-beta * alpha**2 / age - age / tau) / (alpha * np.sqrt(age))


def slope(function, x):
    return function(x + 1e-30j).imag / 1e-30


class Neuron:
    def __init__(self, network, depth, index, weights, positions, delays_from):
        layer = network.layers[depth]
        self.layer, self.depth, self.index, self.memory = layer, depth, index, network.memory
        self.weights, self.positions = weights, positions  # the network's flat vector, and our part
        self.delays_from = delays_from  # where that vector goes on with the delays, if it does
        self.arrivals, self.spikes, self.moves = [], [], []
        self.threshold, self.refractory, self.amplitude, self.tau = (
            float(np.broadcast_to(x, layer.size)[index])
            for x in (layer.threshold, layer.refractory, layer.ahp.amplitude, layer.ahp.tau)
        )

    def receive(self, source, time, move, synapses=None):
        synapses = synapses or self.layer
        delay, *kernel = (
            float(np.broadcast_to(x, synapses.weights.shape)[self.index, source])
            for x in (synapses.delays, synapses.psp.alpha, synapses.psp.beta, synapses.psp.tau)
        )
        position = self.positions[
            source + (synapses is not self.layer) * self.layer.weights.shape[1]
        ]
        if self.delays_from:
            delay = self.weights[self.delays_from + position]
        spike = SimpleNamespace(emitted=time, time=time + delay, kernel=kernel, position=position)
        spike.move, spike.weight = move, self.weights[position]
        self.arrivals.append(spike)

    def restamp(self, now):
        for spike in self.arrivals:
            if self.delays_from and spike.emitted >= now:
                spike.time = spike.emitted + self.weights[self.delays_from + spike.position]
            if spike.time >= now:
                spike.weight = self.weights[spike.position]

    def psp(self, spike, t):
        return (np.real(t) < spike.emitted + self.memory) * macgregor(t - spike.time, *spike.kernel)

    def ahp(self, own, t):
        return (np.real(t) < own + self.memory) * -self.amplitude * np.exp((own - t) / self.tau)

    def potential(self, t):
        t = np.asarray(t)
        near = [x for x in self.arrivals if -self.memory - 9 < x.time - t.real.max() < 1]
        psps = sum(x.weight * self.psp(x, t) for x in near)
        return 0 * t + psps + sum(self.ahp(own, t) for own in self.spikes)

    def next_spike(self, start, end):
        start = max([start, *(own + self.refractory for own in self.spikes[-1:])])
        if start > end:
            return np.inf
        grid = np.append(np.arange(start, end, GRID), end)
        above = self.potential(grid) >= self.threshold
        if not above.any() or above[0]:
            return start if above[0] else np.inf
        bracket = grid[above.argmax() - 1 :][:2]
        return brentq(lambda t: self.potential(t) - self.threshold, *bracket, xtol=1e-13)

    def fire(self, t):
        move = np.zeros_like(self.weights)
        for x in self.arrivals:
            move[x.position] -= self.psp(x, np.asarray(t))
            by_arrival = x.weight * slope(lambda t, x=x: self.psp(x, t), np.asarray(t))
            move += by_arrival * x.move
            if self.delays_from:
                move[self.delays_from + x.position] += by_arrival
        for own, earlier in zip(self.spikes, self.moves):
            move += slope(lambda t, own=own: self.ahp(own, t), t) * earlier
        held = self.spikes and t == self.spikes[-1] + self.refractory
        self.moves.append(self.moves[-1] if held else move / slope(self.potential, t))
        self.spikes.append(t)


def error_by_times(output, desired, now):
    def overlap(x, y):
        x, y = now - x[:, None], now - y[None, :]
        return (x * y / (x + y) ** 2 * np.exp(-(x + y) / 150)).sum()

    output, desired = (np.array([t for t in x if now - 500 < t < now]) for x in (output, desired))
    nudged = (output + 1e-30j * one for one in np.eye(len(output)))
    return [(overlap(x, x) - 2 * overlap(x, desired)).imag / 1e-30 for x in nudged]


def run(network, inputs, duration, desired=None, step=None, supervise=None, with_delays=False):
    """Returns the spikes by layer, the final flat weights, and the gradient of each update.

    `with_delays`, the delays of a feedforward network are trained too, and follow the weights.
    """
    matrices = [[np.asarray(x.weights) for x in layer._projections] for layer in network.layers]
    weights = np.concatenate([matrix.ravel() for layer in matrices for matrix in layer])
    delays_from = len(weights) * with_delays
    if with_delays:
        weights = np.concatenate([weights, *(np.ravel(x.delays) for x in network.layers)])
    counter, layers = iter(range(len(weights))), []
    for depth, layer in enumerate(matrices):
        positions = np.hstack(
            [[[next(counter) for _ in row] for row in matrix] for matrix in layer]
        )
        layers.append(
            [Neuron(network, depth, i, weights, x, delays_from) for i, x in enumerate(positions)]
        )
    neurons = [neuron for layer in layers for neuron in layer]
    for neuron in layers[0]:
        for source, train in enumerate(inputs):
            for time in train:
                neuron.receive(source, time, 0)

    taught = [layers[depth][i] for depth, i in supervise] if supervise else layers[-1]
    due = sorted(time + 1 for train in desired or () for time in train)
    now, gradients = min(min(train, default=0) for train in inputs), []
    while now < duration:
        end = min(now + LOOK_AHEAD, duration, *due[:1])
        now, first = min((neuron.next_spike(now, end), i) for i, neuron in enumerate(neurons))
        if now <= end:
            neuron = neurons[first]
            neuron.fire(now)
            for target in [*layers, []][neuron.depth + 1]:
                target.receive(neuron.index, now, neuron.moves[-1])
            recurrent = neuron.layer.recurrent
            for target in layers[neuron.depth] if recurrent else ():
                target.receive(neuron.index, now, neuron.moves[-1], recurrent)
            if desired is not None and neuron in taught:
                due = sorted([*due, now + 1])
            continue
        now = end
        if due and due[0] == now < duration:
            due.pop(0)
            gradient = np.zeros_like(weights)
            for neuron, train in zip(taught, desired):
                moves = [m for t, m in zip(neuron.spikes, neuron.moves) if now - 500 < t < now]
                for by_time, move in zip(error_by_times(neuron.spikes, train, now), moves):
                    gradient += by_time * move
            gradients.append(gradient)
            weights += step(gradient)
            for neuron in neurons:
                neuron.restamp(now)
    return [[np.array(neuron.spikes) for neuron in layer] for layer in layers], weights, gradients

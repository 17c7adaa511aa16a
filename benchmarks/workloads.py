"""The work that both sides of a comparison do, as plain arrays. Times are in ms."""

import os
from pathlib import Path
from typing import Any

import numpy as np

import jaxspike as js
from jaxspike._bench.trials import Trials, speech
from jaxspike.experiments import poisson


def classifier(sizes: tuple[int, int, int] = (5, 120, 3), batch: int = 64) -> dict[str, Any]:
    """LIF neurons that fire at most once, on one spike an input."""
    rng, (inputs, hidden, outputs) = np.random.default_rng(0), sizes
    arrays = {
        "inputs": rng.uniform(0, 10, (batch, inputs)),
        "hidden": rng.normal(7.5 / inputs, 1.8 / inputs**0.5, (hidden, inputs)),
        "output": rng.normal(12 / hidden, 1 / hidden**0.5, (outputs, hidden)),
        "targets": np.eye(outputs)[rng.integers(outputs, size=batch)],
    }
    constants = {"tau_mem": 10.0, "tau_syn": 5.0, "duration": 30.0}
    return {name: array.astype(np.float32) for name, array in arrays.items()} | constants


def more_inputs(factor: int) -> Trials:
    """`speech` with more input spikes, and weaker weights that keep the layer's drive."""
    load = speech(spikes=8000 * factor)
    return load._replace(inward=load.inward / factor)


def more_output(factor: int) -> Trials:
    """`speech` with stronger weights, so that the layer fires more."""
    load = speech()
    return load._replace(inward=load.inward * factor, max_spikes=128 * factor)


def with_delays(longest: float) -> Trials:
    """`speech` with a delay on each input synapse."""
    load = speech()
    delays = np.random.default_rng(0).uniform(0, longest, load.inward.shape)
    return load._replace(delays=delays.astype(np.float32))


def images() -> Trials:
    """784-350-10 feedforward, on 32 trials of one spike an input."""
    load = classifier((784, 350, 10), batch=32)
    inputs = 2 * load["inputs"], np.tile(np.arange(784), (32, 1))
    weights = 1.5 * load["hidden"], np.zeros((350, 350), np.float32), load["output"]
    return Trials(*inputs, *weights, duration=40.0, max_spikes=16)


def table(path: Path, rows: int = 10**7) -> dict[str, Any]:
    """A CSV file of 500 neurons over an hour, in order of time, to a microsecond."""
    rng = np.random.default_rng(0)
    times, neurons = np.sort(rng.uniform(0, 3.6e6, rows)), rng.integers(500, size=rows)
    with path.open("w") as file:
        file.write("time_ms,neuron\n")
        for start in range(0, rows, 10**5):
            part = (x[start : start + 10**5].tolist() for x in (times, neurons))
            file.writelines(f"{time:.3f},{neuron}\n" for time, neuron in zip(*part))
    return {"path": str(path)}


def population(inputs: int = 100, neurons: int = 100, duration: float = 10_000.0) -> dict[str, Any]:
    """LIF neurons that share Poisson inputs at 10 Hz, and fire at about that rate."""
    rng, trains = np.random.default_rng(0), poisson(inputs, duration - 1)
    capacity = max(map(len, trains))
    times = [
        np.pad(train + 1, (0, capacity - len(train)), constant_values=np.inf) for train in trains
    ]
    # Each neuron gets the same mean and variance of its current, whatever the fan-in.
    noise = rng.normal(0, 3 / inputs**0.5, (neurons, inputs))
    weights = 10 / inputs + noise - noise.mean(1, keepdims=True)
    arrays = {"inputs": np.float32(times), "weights": np.float32(weights), "duration": duration}
    return arrays | {"tau_mem": 10.0, "tau_syn": 5.0, "delays": 1.0, "refractory": 0.1}


def random_synapses(
    rng: np.random.Generator, post: int, pre: int, fan_in: int
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a matrix in which each neuron has this many sources."""
    columns = [rng.choice(pre, fan_in, replace=False) for _ in range(post)]
    return np.arange(post, dtype=np.int32).repeat(fan_in), np.ravel(columns).astype(np.int32)


def sparse(neurons: int = 10_000) -> dict[str, Any]:
    """Recurrent neurons with 100 synapses from each other and 10 from inputs, at about 10 Hz."""
    rng, channels, duration = np.random.default_rng(0), neurons // 10, 1000.0
    count = int(channels * duration / 100)
    return {
        "times": np.sort(rng.uniform(0, duration, count)).astype(np.float32),
        "sources": rng.integers(channels, size=count),
        "inward_places": random_synapses(rng, neurons, channels, 10),
        "inward": rng.normal(1.05, 0.35, 10 * neurons).astype(np.float32),
        "feedback_places": random_synapses(rng, neurons, neurons, 100),
        "feedback": rng.normal(-0.02, 0.2, 100 * neurons).astype(np.float32),
        "duration": duration,
    }


def balanced(delay: float = 1.0) -> dict[str, Any]:
    """The current-based network of Vogels and Abbott: 3,200 and 800 neurons, joined at 2%.

    Potentials are in mV above the reset. Each neuron gets an early input, to break their synchrony.
    """
    rng, neurons = np.random.default_rng(0), 4000
    return {
        "kicks": rng.uniform(1, 30, neurons).astype(np.float32),
        "places": random_synapses(rng, neurons, neurons, 80),
        "excitatory": 3200,
        "weights": [1.62, -9.0, 30.0],  # of the two kinds of neuron, and of the inputs
        "tau_syn": [5.0, 10.0],
        "tau_mem": 20.0,
        "threshold": 10.0,
        "bias": 11.0,
        "refractory": 5.0,
        "delay": delay,
        "duration": 1000.0,
    }


def convolutional(batch: int = 16, rate: float = 10.0) -> dict[str, Any]:
    """Two convolutions of 4,096 neurons each and a readout, on recordings of N-MNIST."""
    trials = js.read_trials(Path(os.environ["JAXSPIKE_SHARED"], "data/nmnist/Train.zip"))
    rng, duration = np.random.default_rng(0), 300.0
    events = trials.events[rng.permutation(len(trials))[:batch]]
    first = js.Conv(rng.normal(0.3, 1, (16, 2, 5, 5)), (2, 34, 34), stride=2, padding=1)
    second = js.Conv(rng.normal(0.3, 1, (16, 16, 3, 3)), first.output_shape, padding=1)
    network = js.Network([js.Layer.lif(x, 20.0, 5.0, delays=0.0) for x in (first, second)])
    layers = js.scale_to_rate(network, events, duration, rate).layers
    return {
        "times": events.times,
        "sources": events.sources,
        "first": layers[0].weights.kernel,
        "second": layers[1].weights.kernel,
        "outward": rng.normal(0, 0.1, (10, 4096)).astype(np.float32),
        "duration": duration,
    }


def recorded_cell(repeats: int = 1) -> dict[str, Any]:
    """100 inputs and then an AdEx neuron, for 300 s a repeat. The rows are padded."""
    read = js.read_spikes(Path(os.environ["JAXSPIKE_SHARED"], "data/adex/noisy100.csv"))
    trains = [*read[[x for x in read.labels if x != "cell"]], read["cell"]]
    rows = np.full((len(trains), repeats * max(map(len, trains))), np.inf)
    for row, train in zip(rows, trains):
        row[: repeats * len(train)] = np.ravel(train + 300_000.0 * np.arange(repeats)[:, None])
    return {"trains": rows}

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


def recorded_cell(repeats: int = 1) -> dict[str, Any]:
    """100 inputs and then an AdEx neuron, for 300 s a repeat. The rows are padded."""
    read = js.read_spikes(Path(os.environ["JAXSPIKE_SHARED"], "data/adex/noisy100.csv"))
    trains = [*read[[x for x in read.labels if x != "cell"]], read["cell"]]
    rows = np.full((len(trains), repeats * max(map(len, trains))), np.inf)
    for row, train in zip(rows, trains):
        row[: repeats * len(train)] = np.ravel(train + 300_000.0 * np.arange(repeats)[:, None])
    return {"trains": rows}

"""Our side of every benchmark."""

import os
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from serving import serve

import jaxspike as js
from jaxspike._bench.trials import Trials
from jaxspike._bench.trials import gradient as trials_gradient
from jaxspike.experiments import poisson, reproduce, witness

Work = Callable[[], dict[str, Any]]


def classifier(load: dict[str, Any], gradient: bool = True) -> Work:
    def first_spikes(weights: list[jax.Array], times: jax.Array) -> jax.Array:
        options = {"delays": 0.0, "refractory": load["duration"]}  # one spike a neuron
        layers = (js.Layer.lif(x, load["tau_mem"], load["tau_syn"], **options) for x in weights)
        inputs = js.Spikes(times[:, None])
        return js.simulate(js.Network(layers), inputs, load["duration"], max_spikes=1).output.times[
            :, 0
        ]

    def loss(weights: list[jax.Array], times: jax.Array) -> tuple[jax.Array, jax.Array]:
        first = js.sharded_vmap(first_spikes, (None, 0))(weights, times)
        logits = -jnp.minimum(first, load["duration"]) / load["tau_syn"]
        return -(jax.nn.log_softmax(logits) * load["targets"]).sum(1).mean(), first

    step = jax.jit(jax.grad(loss, has_aux=True) if gradient else loss)
    arguments = jax.device_put(([load["hidden"], load["output"]], load["inputs"]))
    return lambda: {"spikes": jax.block_until_ready(step(*arguments))[1]}


def population(load: dict[str, Any], wrap: Callable[..., Any] = lambda loss: loss) -> Work:
    constants = {name: load[name] for name in ("tau_mem", "tau_syn", "delays", "refractory")}
    network = js.Network([js.Layer.lif(load["weights"], **constants)])

    def loss(network: js.Network, inputs: js.Spikes) -> tuple[jax.Array, jax.Array]:
        capacity = int(load["duration"] / 10)
        times = js.simulate(network, inputs, load["duration"], max_spikes=capacity).output.times
        return jnp.minimum(times, load["duration"]).mean(), times

    step, inputs = wrap(loss), js.Spikes(load["inputs"])
    return lambda: {"spikes": jax.block_until_ready(step(network, inputs))[1]}


def trials(load: dict[str, Any], by_all: bool = False) -> Work:
    step = trials_gradient(Trials(**load), by_all)
    return lambda: {"spikes": jax.block_until_ready(step())[1]}


def sparse(load: dict[str, Any], as_masked: bool = False) -> Work:
    """The gradient by every array of a `Sparse` layer, or of its masked dense twin."""
    neurons = len(load["feedback"]) // 100

    def synapses(name: str, sources: int) -> dict[str, Any]:
        weights = js.Sparse((load[name], load[f"{name}_places"]), (neurons, sources))
        if not as_masked:
            return {"weights": weights, "delays": 1.0}
        dense = weights.to_scipy().toarray()
        return {"weights": dense, "delays": 1.0, "mask": dense != 0}

    feedback = js.Synapses(**synapses("feedback", neurons))
    layer = js.Layer.lif(**synapses("inward", neurons // 10), refractory=2.0, recurrent=feedback)
    # Each call has other inputs, as in training. A CPU would learn the branches of a short one.
    channels = neurons // 10
    trials = cycle(
        js.Events(load["times"], (load["sources"] + x) % channels, channels) for x in range(32)
    )

    def loss(network: js.Network, inputs: js.Events) -> tuple[jax.Array, jax.Array]:
        output = js.simulate(network, inputs, load["duration"], max_spikes=128).output
        return jnp.minimum(output.times[:, 0], load["duration"]).mean(), output.counts

    step, network = jax.jit(jax.grad(loss, has_aux=True)), js.Network([layer])
    return lambda: {"spikes": jax.block_until_ready(step(network, next(trials)))[1]}


def balanced(load: dict[str, Any]) -> Work:
    """The two populations as two layers, which feed each other and themselves."""
    (rows, columns), count = load["places"], len(load["kicks"])
    matrix = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count, count))
    kicks = load["weights"][2] * scipy.sparse.eye_array(count, format="csr")
    e, i = slice(load["excitatory"]), slice(load["excitatory"], None)
    slow = js.kernels.DoubleExponential(load["tau_mem"], load["tau_syn"][1])
    constants = {x: load[x] for x in ("tau_mem", "threshold", "bias", "refractory")}
    constants |= {
        "tau_syn": load["tau_syn"][0],
        "reset": 0.0,
        "hold": True,
        "delays": load["delay"],
    }

    def weights(targets: slice, source: int) -> js.Sparse:
        return js.Sparse(load["weights"][source] * matrix[targets, (e, i)[source]])

    def inhibition(targets: slice) -> js.Synapses:
        return js.Synapses(weights(targets, 1), load["delay"], slow, source=1)

    among_e = js.Synapses(weights(e, 0), load["delay"], source=0)
    kicks_to_i = js.Synapses(js.Sparse(kicks[i]), load["delay"], source="input")
    network = js.Network(
        [
            js.Layer.lif(js.Sparse(kicks[e]), synapses=[among_e, inhibition(e)], **constants),
            js.Layer.lif(weights(i, 0), synapses=[kicks_to_i, inhibition(i)], **constants),
        ]
    )
    inputs = js.Spikes(load["kicks"][:, None])

    def work() -> dict[str, Any]:
        layers = js.simulate(network, inputs, load["duration"]).layers
        return {"spikes": np.concatenate([x.times for x in layers])}

    return work


def convolutional(load: dict[str, Any]) -> Work:
    events = js.Events(load["times"], load["sources"], 2 * 34 * 34)

    def loss(weights: list[jax.Array], events: js.Events) -> tuple[jax.Array, jax.Array]:
        first = js.Conv(weights[0], (2, 34, 34), stride=2, padding=1)
        convs = first, js.Conv(weights[1], first.output_shape, padding=1)
        layers = [js.Layer.lif(x, 20.0, 5.0, delays=0.0) for x in convs]
        network = js.Network(layers, readout=js.Readout(weights[2], 20.0, 5.0))
        runs = jax.vmap(lambda x: js.simulate(network, x, load["duration"]))(events)
        return (runs.readout.mean() ** 2).mean(), jnp.hstack([x.counts for x in runs.layers])

    step = jax.jit(jax.grad(loss, has_aux=True))
    weights = jax.device_put([load[x] for x in ("first", "second", "outward")])
    return lambda: {"spikes": jax.block_until_ready(step(weights, events))[1]}


def error(load: dict[str, Any], loss: Callable[[js.Spikes, js.Spikes], jax.Array]) -> Work:
    """Its gradient, for five trains at 20 Hz."""
    trains = [js.Spikes.from_trains(poisson(5, load["duration"], 20.0, seed=x)) for x in (0, 1)]
    gradient = jax.jit(jax.grad(loss))
    return lambda: {"spikes": jax.block_until_ready(gradient(*trains)).times}


def online(load: dict[str, Any]) -> Work:
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))

    def work() -> dict[str, Any]:
        sizes = {name: int(load[name]) for name in ("pairs", "updates")}
        rate = reproduce("2b", progress=False, **sizes).numbers["updates_per_second"]
        return {"seconds": load["pairs"] * load["updates"] / rate}

    return work


def learning(load: dict[str, Any]) -> Work:
    sizes = [int(size) for size in load["sizes"]]
    inputs, learner = poisson(sizes[0], load["duration"]), witness(sizes, seed=1)
    desired = js.predict(witness(sizes), inputs) if load["duration"] > 1000 else inputs[:1]

    def work() -> dict[str, Any]:
        resident = []

        def measure(*_: Any) -> None:
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            resident.append(pages * os.sysconf("SC_PAGE_SIZE") / 2**20)

        js.learn(learner, inputs, desired, callback=measure, progress=False)
        return {"gained_mb": max(resident) - resident[0]}

    return work


def fit(load: dict[str, Any]) -> Callable[[], Any]:
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))
    *inputs, cell = (row[row < float("inf")] for row in load["trains"])
    return lambda: {"spikes": js.fit(inputs, [cell], progress=False).holdout_gamma}


serve(
    fit=fit,
    classifier=classifier,
    classifier_forward=lambda load: classifier(load, gradient=False),
    population=population,
    population_gradient=lambda load: population(load, lambda x: jax.jit(jax.grad(x, has_aux=True))),
    population_jit=lambda load: population(load, jax.jit),
    sparse=sparse,
    masked=lambda load: sparse(load, as_masked=True),
    balanced=balanced,
    convolutional=convolutional,
    trials=trials,
    trials_by_all=lambda load: trials(load, by_all=True),
    impact_error=lambda load: error(load, lambda *x: js.losses.impact_error(*x, load["duration"])),
    summed_impact_error=lambda load: error(load, js.losses.summed_impact_error),
    online=online,
    learning=learning,
    table=lambda load: lambda: {"spikes": sum(map(len, js.read_spikes(str(load["path"]))))},
)

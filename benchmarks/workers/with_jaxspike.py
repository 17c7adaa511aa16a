"""Our side of every benchmark."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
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
    trials=trials,
    trials_by_all=lambda load: trials(load, by_all=True),
    impact_error=lambda load: error(load, lambda *x: js.losses.impact_error(*x, load["duration"])),
    summed_impact_error=lambda load: error(load, js.losses.summed_impact_error),
    online=online,
    learning=learning,
    table=lambda load: lambda: {"spikes": sum(map(len, js.read_spikes(str(load["path"]))))},
)

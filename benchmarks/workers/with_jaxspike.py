"""Our side of every benchmark."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from cuda_turns import load_counter
from serving import serve

if "AS_WITH_AN_UNTESTED_JAX" in os.environ:  # before jaxspike reads it
    jax.__version_info__ = (99, 0, 0)

import jaxspike as js
from jaxspike.experiments import poisson, reproduce, witness

jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))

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


def trials_gradient(load: dict[str, Any], by_all: bool = False) -> tuple[Callable, tuple]:
    """By the three matrices of weights, as on the grid, or `by_all` arrays of the network."""

    def build(weights: dict[str, jax.Array]) -> js.Network:
        feedback = js.Synapses(weights["feedback"], 1.0) if "feedback" in weights else None
        layer = js.Layer.lif(
            weights["inward"], 20.0, 5.0, delays=load["delays"], recurrent=feedback
        )
        if "is_custom" in load:  # the same neurons, in the window form
            psp = js.kernels.Custom(lambda age: (jnp.exp(-age / 20) - jnp.exp(-age / 5)) / 3)
            layer = js.Layer(
                layer.weights, layer.delays, psp, js.kernels.Reset(1.0, 20.0), refractory=0.0
            )
        return js.Network([layer], readout=js.Readout(weights["outward"], 20.0, 5.0))

    def loss(network: js.Network, events: js.Events) -> tuple[jax.Array, jax.Array]:
        duration, capacity = float(load["duration"]), int(load["max_spikes"])
        run = jax.vmap(lambda x: js.simulate(network, x, duration, max_spikes=capacity))(events)
        return (run.readout.mean() ** 2).mean(), run.output.counts

    def by_weights(network: js.Network, events: js.Events) -> tuple[Any, jax.Array]:
        is_weights = jax.tree.map_with_path(lambda path, _: path[-1].name == "weights", network)
        weights, rest = eqx.partition(network, is_weights)
        return jax.grad(lambda x: loss(eqx.combine(x, rest), events), has_aux=True)(weights)

    network = build({x: load[x] for x in ("inward", "feedback", "outward") if x in load})
    events = js.Events(load["times"], load["sources"], load["inward"].shape[1])
    return jax.grad(loss, has_aux=True) if by_all else by_weights, (network, events)


def trials(load: dict[str, Any], by_all: bool = False) -> Work:
    gradient, arguments = trials_gradient(load, by_all)
    step = jax.jit(gradient)
    return lambda: {"spikes": jax.block_until_ready(step(*arguments))[1]}


def trials_as_on_a_gpu(load: dict[str, Any]) -> Work:
    """The program that a GPU would get, run on the CPU."""
    from jax.interpreters import mlir

    from jaxspike._xla import fused

    jax.default_backend = lambda: "gpu"
    mlir.register_lowering(fused._map_p, mlir.lower_fun(fused._vectorised), platform="cpu")
    return trials(load)


def trials_turns(load: dict[str, Any]) -> Work:
    gradient, arguments = trials_gradient(load)
    count = load_counter(Path(os.environ["JAXSPIKE_SHARED"]))
    return lambda: {"spikes": count(gradient, *arguments)[1]}


def error(load: dict[str, Any], loss: Callable[[js.Spikes, js.Spikes], jax.Array]) -> Work:
    """Its gradient, for five trains at 20 Hz."""
    trains = [js.Spikes.from_trains(poisson(5, load["duration"], 20.0, seed=x)) for x in (0, 1)]
    gradient = jax.jit(jax.grad(loss))
    return lambda: {"spikes": jax.block_until_ready(gradient(*trains)).times}


def online(load: dict[str, Any]) -> Work:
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
    trials_as_on_a_gpu=trials_as_on_a_gpu,
    trials_turns=trials_turns,
    impact_error=lambda load: error(load, lambda *x: js.losses.impact_error(*x, load["duration"])),
    summed_impact_error=lambda load: error(load, js.losses.summed_impact_error),
    online=online,
    learning=learning,
    table=lambda load: lambda: {"spikes": sum(map(len, js.read_spikes(str(load["path"]))))},
)

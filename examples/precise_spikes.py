"""Trains a 100-100-5 network to turn each of ten input patterns into its own five spike trains.

    python examples/precise_spikes.py --seed 0

A pattern is 500 ms of fixed Poisson input, and each output train has five spikes at random times.
The last line of the output is JSON: "met" is the share of the desired spikes that have an output
spike within 1 ms, and "extra" counts the other output spikes, as a share of the desired ones.
"""

import argparse
import json
import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxspike as js

PATTERNS, INPUTS, HIDDEN, OUTPUTS, SPIKES = 10, 100, 100, 5, 5
DURATION, BATCH = 500.0, 5


def problem(rng: np.random.Generator) -> tuple[js.Events, js.Spikes]:
    """Poisson inputs at 10 Hz. Desired spikes come after 20 ms, and at least 10 ms apart."""
    counts = rng.poisson(INPUTS * DURATION / 100, PATTERNS)
    trials = [(rng.uniform(0, DURATION, x), rng.integers(INPUTS, size=x)) for x in counts]
    times = np.sort(rng.uniform(20, DURATION - 10 * SPIKES, (PATTERNS, OUTPUTS, SPIKES)))
    return js.Events.from_trials(trials, INPUTS), js.Spikes(times + 10 * np.arange(SPIKES))


def build(rng: np.random.Generator) -> js.Network:
    options = {"delays": 0.0, "refractory": 2.0}
    # A bias keeps the hidden neurons firing, and the inputs only shift their spikes. The
    # potential then rarely grazes the threshold, so the gradients are steady.
    tau_mem = np.geomspace(20, 60, HIDDEN)  # fast neurons can drive the early desired spikes
    hidden = js.Layer.lif(rng.normal(0, 0.3, (HIDDEN, INPUTS)), tau_mem, 5.0, bias=2.0, **options)
    output = js.Layer.lif(rng.normal(0, 0.3, (OUTPUTS, HIDDEN)), 10.0, 5.0, **options)
    return js.Network([hidden, output], math.inf)


def run(network: js.Network, inputs: js.Events) -> js.Run:
    return js.simulate(network, inputs, DURATION, max_spikes=64)


def loss(network: js.Network, inputs: js.Events, desired: js.Spikes) -> jax.Array:
    """`threshold_error` creates and removes spikes, and the paper's error moves existing ones."""
    trial = run(network, inputs)
    misses = js.threshold_error(network, inputs, trial, desired, np.arange(1, DURATION, 2.0))
    return misses.sum() + 0.03 * js.losses.summed_impact_error(trial.output, desired, lag=3.0)


def score(fired: js.Spikes, desired: js.Spikes) -> dict[str, float]:
    """Desired spikes are far apart, so no output spike can match two of them."""
    gaps = np.abs(np.asarray(fired.times)[..., None] - np.asarray(desired.times)[..., None, :])
    met, wanted = (gaps.min(-2) <= 1).sum(), desired.times.size
    return {"met": met / wanted, "extra": (int(fired.counts.sum()) - met) / wanted}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--epochs", type=int, default=2000)
    options, start = parser.parse_args(), time.perf_counter()
    rng = np.random.default_rng(options.seed)
    (inputs, desired), network = problem(rng), build(rng)
    schedule = optax.cosine_decay_schedule(0.006, options.epochs * PATTERNS // BATCH, 0.01)
    adam = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
    optimizer = js.trainable({"layers[0].weights": adam, "layers[1].weights": adam})

    @jax.jit
    def step(network: js.Network, state: optax.OptState, chosen: jax.Array) -> tuple:
        batch = jax.tree.map(lambda x: x[chosen], (inputs, desired))
        gradient = jax.grad(lambda x: jnp.mean(jax.vmap(loss, (None, 0, 0))(x, *batch)))(network)
        updates, state = optimizer.update(gradient, state, network)
        return optax.apply_updates(network, updates), state

    respond = jax.jit(jax.vmap(lambda *x: run(*x).output, (None, 0)))
    state = optimizer.init(network)
    for epoch in range(options.epochs):
        if epoch % 500 == 0:
            scores = score(respond(network, inputs), desired)
            print(
                f"epoch {epoch}: {scores['met']:.1%} met, {scores['extra']:.1%} extra", flush=True
            )
        for chosen in rng.permutation(PATTERNS).reshape(-1, BATCH):
            network, state = step(network, state, chosen)
    scores = score(respond(network, inputs), desired)
    print(json.dumps(scores | {"seconds": round(time.perf_counter() - start)}))


if __name__ == "__main__":
    main()

"""Classifies event-camera recordings of digits (N-MNIST) with one layer of LIF neurons.

    python examples/nmnist.py TRAIN TEST --seed 0

TRAIN and TEST are folders or zip files in the data set's own layout. The last line of the output
gives the accuracy as JSON.
"""

import argparse
import json
import math
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.ndimage import gaussian_filter

import jaxspike as js

SIDE, BATCH, DURATION, REFRACTORY = 34, 32, 310.0, 10.0
THINNING = 4  # training keeps one event in THINNING, which is faster and acts as dropout


def thin(events: js.Events, offset: int | jax.Array) -> js.Events:
    return jax.tree.map(lambda x: x.reshape(len(x), -1, THINNING)[..., offset], events)


def build(train: js.Trials, hidden: int, rng: np.random.Generator) -> js.Network:
    sample = thin(next(train.batches(2 * BATCH, shuffle=rng))[0], 0)
    # Neighbouring pixels are alike, so the initial weights are smooth across pixels.
    noise = rng.normal(0, 1, (hidden, 2, SIDE, SIDE))
    weights = gaussian_filter(noise, (0, 0, 1.5, 1.5)).reshape(hidden, -1)
    weights -= weights.mean(1, keepdims=True)
    is_inhibited = weights @ np.sum(sample.counts, 0) < 0  # such a neuron might never fire
    weights[is_inhibited] *= -1
    layer = js.Layer.lif(weights, 100.0, 20.0, delays=0.0, refractory=REFRACTORY)
    # The readout hardly leaks, so an earlier spike adds more to its mean potential.
    readout = js.Readout(rng.normal(0, 0.1, (train.labels.max() + 1, hidden)), 1000.0, 5.0)
    network = js.Network([layer], math.inf, readout=readout)
    return js.scale_to_rate(network, sample, DURATION, rate=10.0)


def distort(trial: js.Events, key: jax.Array) -> js.Events:
    """Shifts, rotates, scales and warps the picture, by moving each event to another pixel."""
    for_shape, for_bends, for_rounding = jax.random.split(key, 3)
    noise, centre = jax.random.uniform(for_shape, (2, 3), minval=-1), (SIDE - 1) / 2
    turned = jnp.tensordot(jnp.eye(2) + 0.18 * noise[:, :2], jnp.indices((SIDE, SIDE)) - centre, 1)
    bends = jax.image.resize(jax.random.normal(for_bends, (2, 5, 5)), turned.shape, "cubic")
    positions = (turned + centre + 2 * noise[:, 2, None, None] + bends).reshape(2, -1)
    polarity, pixel = jnp.divmod(trial.sources, SIDE * SIDE)
    y, x = jnp.floor(positions[:, pixel] + jax.random.uniform(for_rounding, (2, len(pixel))))
    is_inside = (jnp.minimum(x, y) >= 0) & (jnp.maximum(x, y) < SIDE)
    sources = ((polarity * SIDE + y) * SIDE + x).astype(int)
    return js.Events(jnp.where(is_inside, trial.times, jnp.inf), sources, trial.channels)


def classify(network: js.Network, events: js.Events) -> jax.Array:
    capacity = int(DURATION / REFRACTORY) + 1  # the most spikes that a neuron can fire
    run = jax.vmap(lambda trial: js.simulate(network, trial, DURATION, max_spikes=capacity))(events)
    return 200 * run.readout.mean()


def fit(network: js.Network, train: js.Trials, epochs: int, rng: np.random.Generator) -> js.Network:
    def adam(rate: float) -> optax.GradientTransformation:
        steps = epochs * (len(train) // BATCH)
        schedule = optax.warmup_cosine_decay_schedule(0, rate, steps // 100, steps)
        return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))

    size = float(jnp.median(jnp.abs(network.layers[0].weights)))
    optimizer = js.trainable({"readout.weights": adam(0.01), "weights": adam(0.05 * size)})

    def loss(network: js.Network, events: js.Events, labels: jax.Array) -> jax.Array:
        logits = classify(network, events)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()

    @jax.jit
    def step(network: js.Network, state: optax.OptState, batch: tuple, seed: int) -> tuple:
        keys = jax.random.split(jax.random.key(seed), BATCH)
        events = jax.vmap(distort)(thin(batch[0], seed % THINNING), keys)
        value, gradient = jax.value_and_grad(loss)(network, events, batch[1])
        updates, state = optimizer.update(gradient, state, network)
        return optax.apply_updates(network, updates), state, value

    state = optimizer.init(network)
    for epoch in range(1, epochs + 1):
        values = []
        for batch in train.batches(BATCH, shuffle=rng, drop_last=True):
            network, state, value = step(network, state, batch, rng.integers(2**31))
            values.append(float(value))
        if epoch % 10 == 0 or epoch == epochs:
            print(f"epoch {epoch}/{epochs}: loss {np.mean(values):.3f}", flush=True)
    # At test time the network gets every event, so its input weights shrink to match.
    return eqx.tree_at(lambda x: x.layers[0].weights, network, replace_fn=lambda x: x / THINNING)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("train")
    parser.add_argument("test", nargs="?", help="without it, a fifth of the first is held out")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--epochs", type=int, default=300)
    parser.add_argument("--hidden", type=int, default=256)
    options, start = parser.parse_args(), time.perf_counter()
    rng, train = np.random.default_rng(options.seed), js.read_trials(options.train)
    if options.test:
        test = js.read_trials(options.test, channels=train.channels)
    else:
        is_held = np.random.default_rng(1234).permutation(len(train)) % 5 == 0
        train, test = train[~is_held], train[is_held]
    print(train, flush=True)

    network = fit(build(train, options.hidden, rng), train, options.epochs, rng)
    guess = jax.jit(lambda network, events: classify(network, events).argmax(1))
    right = np.concatenate([guess(network, x) == labels for x, labels in test.batches(50)])
    name = "test_accuracy" if options.test else "validation_accuracy"
    print(json.dumps({name: right.mean(), "seconds": round(time.perf_counter() - start)}))


if __name__ == "__main__":
    main()

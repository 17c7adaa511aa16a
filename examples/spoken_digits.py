"""Classifies spoken digits with LIF neurons, on the exact times of their spikes.

    python examples/spoken_digits.py TRAIN.h5 TEST.h5 --seed 0

--network chooses the hidden layer: feedforward, feedforward with a trained delay on each synapse,
recurrent, or recurrent with adaptation.

The files have the layout of the Spiking Heidelberg Digits (SHD). The last line of the output gives
the accuracy as JSON.
"""

import argparse
import json
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.ndimage import gaussian_filter1d

import jaxspike as js

BATCH, TAU_MEM, TAU_SYN, REFRACTORY, MAX_DELAY = 32, 20.0, 5.0, 6.0, 100.0
KINDS = "feedforward", "delays", "recurrent", "adaptive"


def build(
    train: js.Trials, kind: str, hidden: int, duration: float, rng: np.random.Generator
) -> js.Network:
    sample, _ = next(train.batches(BATCH, shuffle=rng))
    # Neighbouring channels are close in pitch, so the initial weights are smooth across channels.
    noise = rng.normal(0, 1, (hidden, train.channels))
    weights = gaussian_filter1d(noise, 0.015 * train.channels)
    weights -= weights.mean(1, keepdims=True)
    is_inhibited = weights @ np.sum(sample.counts, 0) < 0  # such a neuron might never fire
    weights[is_inhibited] *= -1
    feedback = js.Synapses(rng.normal(0, 0.05, (hidden, hidden)), delays=1.0)
    adaptation = js.kernels.ExponentialAHP(0.1, np.geomspace(30, 300, hidden))
    parts = {
        "feedforward": {},
        "delays": {"delays": rng.uniform(0, MAX_DELAY, weights.shape), "max_delay": MAX_DELAY},
        "recurrent": {"recurrent": feedback},
        "adaptive": {"recurrent": feedback, "adaptation": adaptation},
    }
    options = {"delays": 0.0, "refractory": REFRACTORY} | parts[kind]
    layer = js.Layer.lif(weights, TAU_MEM, TAU_SYN, **options)
    readout = js.Readout(rng.normal(0, 0.3, (train.labels.max() + 1, hidden)), TAU_MEM, TAU_SYN)
    network = js.Network([layer], readout=readout)
    return js.scale_to_rate(network, sample, duration, rate=10.0)


def augment(trial: js.Events, key: jax.Array) -> js.Events:
    """Changes a trial's speed and pitch a little at random, and drops a tenth of its spikes."""
    for_voice, for_spikes = jax.random.split(key)
    speed, pitch = jax.random.uniform(for_voice, (2,), minval=-1)
    sources = trial.sources + 2 * jnp.round(0.025 * pitch * trial.channels).astype(int)
    is_kept = jax.random.bernoulli(for_spikes, 0.9, sources.shape)
    is_kept &= (sources >= 0) & (sources < trial.channels)
    times = jnp.where(is_kept, trial.times * (1 + 0.25 * speed), jnp.inf)
    return js.Events(times, sources, trial.channels)


def classify(network: js.Network, events: js.Events, duration: float) -> tuple[jax.Array, js.Run]:
    capacity = int(duration / REFRACTORY) + 1  # the most spikes that a neuron can fire
    run = jax.vmap(lambda trial: js.simulate(network, trial, duration, max_spikes=capacity))(events)
    return 20 * run.readout.mean(decay=duration), run


def fit(
    network: js.Network, train: js.Trials, duration: float, epochs: int, rng: np.random.Generator
) -> js.Network:
    def adam(rate: float) -> optax.GradientTransformation:
        schedule = optax.cosine_decay_schedule(rate, epochs * (len(train) // BATCH))
        # A spike that grazes the threshold has a huge gradient, so clip at about the usual norm.
        return optax.chain(optax.clip_by_global_norm(0.01), optax.adam(schedule))

    (layer,) = network.layers
    rates = {"readout.weights": 1e-2, "layers[0].weights": np.median(np.abs(layer.weights)) / 12}
    if layer.recurrent is not None:
        rates["recurrent.weights"] = 4e-3
    if layer.max_delay is not None:
        rates["delays"] = 0.5
    optimizer = js.trainable({name: adam(rate) for name, rate in rates.items()})

    def loss(network: js.Network, events: js.Events, labels: jax.Array) -> tuple:
        logits, run = classify(network, events, duration)
        entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
        penalty = js.losses.rate_penalty(run.output, duration, low=2.0, high=20.0)
        scores = entropy, (logits.argmax(1) == labels).mean(), run.output.counts.sum(1).mean()
        return entropy + 0.003 * penalty, scores

    @jax.jit
    def step(network: js.Network, state: optax.OptState, batch: tuple, seed: int) -> tuple:
        events = jax.vmap(augment)(batch[0], jax.random.split(jax.random.key(seed), BATCH))
        gradient, scores = jax.grad(loss, has_aux=True)(network, events, batch[1])
        updates, state = optimizer.update(gradient, state, network)
        return optax.apply_updates(network, updates), state, scores

    state = optimizer.init(network)
    for epoch in range(1, epochs + 1):
        history, start = [], time.perf_counter()
        for batch in train.batches(BATCH, shuffle=rng, drop_last=True):
            network, state, scores = step(network, state, batch, rng.integers(2**31))
            history.append(scores)
        means, seconds = np.mean(history, 0), time.perf_counter() - start
        line = "epoch {}/{}: loss {:.3f}, accuracy {:.1%}, {:.0f} hidden spikes a trial, {:.1f} s"
        print(line.format(epoch, epochs, *means, seconds), flush=True)
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("train")
    parser.add_argument("test", nargs="?", help="without it, a fifth of the first file is held out")
    parser.add_argument("--network", choices=KINDS, default="recurrent")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--epochs", type=int, default=30)
    parser.add_argument("--hidden", type=int, default=256)
    options, start = parser.parse_args(), time.perf_counter()
    rng, train = np.random.default_rng(options.seed), js.read_trials(options.train)
    if options.test:
        test = js.read_trials(options.test, channels=train.channels)
    else:
        is_held = np.random.default_rng(1234).permutation(len(train)) < len(train) // 5
        train, test = train[~is_held], train[is_held]
    print(train, flush=True)

    duration = max(train.duration, test.duration)
    network = build(train, options.network, options.hidden, duration, rng)
    network = fit(network, train, duration, options.epochs, rng)

    @jax.jit
    def score(network: js.Network, events: js.Events, labels: jax.Array) -> jax.Array:
        logits, run = classify(network, events, duration)
        return jnp.column_stack([logits.argmax(1) == labels, run.output.counts.sum(1)])

    right, spikes = np.concatenate([score(network, *x) for x in test.batches(BATCH)]).mean(0)
    name = "test_accuracy" if options.test else "validation_accuracy"
    seconds = round(time.perf_counter() - start)
    print(json.dumps({name: right, "spikes_per_trial": round(spikes), "seconds": seconds}))


if __name__ == "__main__":
    main()

"""Classifies the Yin-Yang points with 120 LIF neurons, each of which fires at most once.

    python examples/yinyang.py [FOLDER] [--seeds 0 1 2 3 4]

FOLDER holds the published split (Kriener, Göltz and Petrovici): train_samples.npy,
train_labels.npy, and likewise for validation and test. Without FOLDER, points are generated.
"""

import argparse
import math
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxspike as js

LATEST, DURATION, BATCH = 30.0, 20.0, 50
Split = tuple[js.Spikes, jax.Array]


def generate(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws points in a disc, with equal numbers in the three classes: yin, yang and the dots."""
    x, y = np.random.default_rng(seed).random((2, 40 * count))
    left, right = np.hypot(x - 0.25, y - 0.5), np.hypot(x - 0.75, y - 0.5)
    is_yang = (left <= 0.25) | ((y > 0.5) & (right > 0.25))
    labels = np.where(np.minimum(left, right) < 0.1, 2, is_yang)
    inside = np.hypot(x - 0.5, y - 0.5) <= 0.5
    chosen = np.concatenate(
        [np.flatnonzero(inside & (labels == c))[: count // 3] for c in range(3)]
    )
    return np.stack([x, y, 1 - x, 1 - y], 1)[chosen], labels[chosen]


def load(folder: Path | None, name: str, count: int) -> Split:
    if folder is None:
        samples, labels = generate(count, seed=len(name))
    else:
        samples, labels = (np.load(folder / f"{name}_{x}.npy") for x in ("samples", "labels"))
    return js.encode_latency(samples, LATEST, bias=True), jnp.asarray(labels)


def build(hidden: int, has_delays: bool, rng: np.random.Generator) -> js.Network:
    weights = rng.normal(0, 4, (hidden, 5))
    weights += 1.8 - weights.mean(1, keepdims=True)  # so every neuron fires for some points
    delays = rng.uniform(0, 2, weights.shape) if has_delays else 0.0
    # With slow PSPs, a spike comes steadily earlier as its drive grows. A refractory period as long
    # as the trial allows one spike per neuron.
    layer = js.Layer.lif(weights, 40.0, 40.0, delays=delays, refractory=DURATION)
    # The readout hardly leaks, so an earlier spike adds more to its mean potential.
    readout = js.Readout(rng.normal(0, 0.3, (3, hidden)), 100.0, 1.0)
    return js.Network([layer], math.inf, readout=readout)


def classify(network: js.Network, inputs: js.Spikes) -> jax.Array:
    run = jax.vmap(lambda point: js.simulate(network, point, DURATION, max_spikes=1))(inputs)
    return 1000 * run.readout.mean()


def loss(network: js.Network, inputs: js.Spikes, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(classify(network, inputs), labels).mean()


@jax.jit
def accuracy(network: js.Network, inputs: js.Spikes, labels: jax.Array) -> jax.Array:
    return (classify(network, inputs).argmax(1) == labels).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--epochs", type=int, default=50)
    parser.add_argument("--hidden", type=int, default=120)
    parser.add_argument("--rate", type=float, default=0.05, help="for the hidden weights")
    parser.add_argument(
        "--delay-rate", type=float, default=0.0, help="the learning rate of delays; try 0.05"
    )
    parser.add_argument("--no-test", action="store_true", help="while you choose settings")
    options = parser.parse_args()
    inputs, labels = load(options.folder, "train", 5000)
    validation, test = (load(options.folder, name, 1000) for name in ("validation", "test"))
    batches = len(labels) // BATCH

    def adam(rate: float) -> optax.GradientTransformation:
        schedule = optax.cosine_decay_schedule(rate, options.epochs * batches, 0.003)
        return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))

    rates = {"readout.weights": 0.1, "weights": options.rate, "delays": options.delay_rate}
    optimizer = js.trainable({name: adam(rate) for name, rate in rates.items() if rate})

    @jax.jit
    def step(network: js.Network, state: optax.OptState, chosen: jax.Array) -> tuple:
        batch = js.Spikes(inputs.times[chosen]), labels[chosen]
        gradient = jax.grad(loss)(network, *batch)
        updates, state = optimizer.update(gradient, state, network)
        return optax.apply_updates(network, updates), state

    scores = []
    for seed in options.seeds:
        rng, start = np.random.default_rng(seed), time.perf_counter()
        network = build(options.hidden, options.delay_rate > 0, rng)
        state = optimizer.init(network)
        for epoch in range(1, options.epochs + 1):
            for chosen in rng.permutation(len(labels))[: batches * BATCH].reshape(-1, BATCH):
                network, state = step(network, state, chosen)
            if epoch % 25 == 0 or epoch == options.epochs:
                print(
                    f"seed {seed}, epoch {epoch}: validation {accuracy(network, *validation):.1%}"
                )
        if not options.no_test:
            scores.append(accuracy(network, *test))
            print(f"seed {seed}: test {scores[-1]:.1%} after {time.perf_counter() - start:.0f} s")
    if scores:
        print(f"mean test accuracy {np.mean(scores):.2%}")


if __name__ == "__main__":
    main()

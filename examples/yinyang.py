"""Classifies the Yin-Yang points by which of three LIF neurons fires first.

    python examples/yinyang.py [FOLDER] [--seeds 0 1 2 3 4]

FOLDER holds the published split (Kriener, Göltz and Petrovici): train_samples.npy,
train_labels.npy, and likewise for validation and test. Without it, points are generated.
"""

import argparse
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxspike as js

LATEST, DURATION, BATCH = 30.0, 60.0, 50
Split = tuple[js.Spikes, jax.Array]


def generate(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in a disc, with as many of yin, yang and the dots."""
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


def build(hidden: int, rng: np.random.Generator) -> js.Network:
    weights = rng.normal(1.5, 0.8, (hidden, 5)), rng.normal(100 / hidden, 0.1, (3, hidden))
    # A refractory period as long as the trial allows one spike a neuron.
    return js.Network(
        js.Layer.lif(x, 20.0, 5.0, delays=rng.uniform(1, 3, x.shape), refractory=DURATION)
        for x in weights
    )


def run(network: js.Network, inputs: js.Spikes) -> js.Run:
    return js.simulate(network, inputs, DURATION, max_spikes=1)


def loss(network: js.Network, inputs: js.Spikes, label: jax.Array) -> jax.Array:
    """The right neuron should fire first, and soon. If it is silent, it should only wake up."""
    trial = run(network, inputs)
    time = trial.output.times[label, 0]
    entropy = js.losses.first_spike_cross_entropy(trial.output, label, DURATION, tau=0.7)
    gap = js.shortfall(network, inputs, trial, np.linspace(15, DURATION, 4))[-1][label]
    return jnp.where(time < jnp.inf, entropy + 0.005 * jnp.minimum(time, DURATION), 5 * gap)


@jax.jit
def accuracy(network: js.Network, inputs: js.Spikes, labels: jax.Array) -> jax.Array:
    first = jax.vmap(run, (None, 0))(network, inputs).output.times[..., 0]
    return ((first.argmin(1) == labels) & (first.min(1) < jnp.inf)).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--epochs", type=int, default=40)
    parser.add_argument("--hidden", type=int, default=120)
    parser.add_argument("--rate", type=float, default=0.01, help="for the weights")
    parser.add_argument("--delay-rate", type=float, default=0.05, help="0 keeps the delays fixed")
    parser.add_argument("--no-test", action="store_true", help="while you choose settings")
    options = parser.parse_args()
    inputs, labels = load(options.folder, "train", 5000)
    validation, test = (load(options.folder, name, 1000) for name in ("validation", "test"))
    batches = len(labels) // BATCH

    def adam(rate: float) -> optax.GradientTransformation:
        schedule = optax.cosine_decay_schedule(rate, options.epochs * batches, 0.003)
        return optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))

    optimizer = js.trainable({"weights": adam(options.rate), "delays": adam(options.delay_rate)})

    @jax.jit
    def step(network: js.Network, state: optax.OptState, chosen: jax.Array) -> tuple:
        batch = js.Spikes(inputs.times[chosen]), labels[chosen]
        gradient = jax.grad(lambda net: jax.vmap(loss, (None, 0, 0))(net, *batch).mean())(network)
        updates, state = optimizer.update(gradient, state, network)
        return optax.apply_updates(network, updates), state

    scores = []
    for seed in options.seeds:
        rng, start = np.random.default_rng(seed), time.perf_counter()
        network = build(options.hidden, rng)
        state = optimizer.init(network)
        for epoch in range(1, options.epochs + 1):
            for chosen in rng.permutation(len(labels))[: batches * BATCH].reshape(-1, BATCH):
                network, state = step(network, state, chosen)
            if epoch % 10 == 0 or epoch == options.epochs:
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

"""Trains one network on a batch that is split over every device of every host.

The same file runs on the cores of a laptop, on the GPUs of one machine, and on a cluster:

    python examples/data_parallel.py
    srun --nodes 4 --ntasks-per-node 1 python examples/data_parallel.py

Without Slurm, start it on each host with --coordinator HOST:PORT --processes N --process I.
"""

import argparse
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxspike as js

DURATION = 100.0


def connect(options: argparse.Namespace) -> None:
    jax.config.update("jax_num_cpu_devices", options.cpu_devices)  # ignored where there is a GPU
    if options.coordinator:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.process,
            coordinator_bind_address=options.coordinator,
            cluster_detection_method="deactivate",
        )
    elif int(os.environ.get("SLURM_NTASKS", 1)) > 1:
        gpus = int(os.environ.get("SLURM_GPUS_ON_NODE", 0))
        jax.distributed.initialize(local_device_ids=list(range(gpus)) or None)


def respond(network: js.Network, inputs: js.Spikes) -> js.Spikes:
    return js.simulate(network, inputs, DURATION, max_spikes=32).output


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--coordinator", metavar="HOST:PORT")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process", type=int)
    parser.add_argument("--cpu-devices", type=int, default=os.cpu_count())
    parser.add_argument("--batch", type=int, default=50)
    parser.add_argument("--steps", type=int, default=300)
    options = parser.parse_args()
    connect(options)

    # Every host makes the same data from the same seeds.
    witness = js.experiments.witness((10, 1))
    network = js.Network([js.Layer(np.full((1, 10), 2.0), witness.layers[0].delays)])
    trials = (js.experiments.poisson(10, DURATION, 15.0, seed=x) for x in range(options.batch))
    inputs = js.Spikes(np.stack([js.Spikes.from_trains(x, 12).times for x in trials]))
    optimizer = js.trainable(
        {"weights": optax.adam(optax.cosine_decay_schedule(0.1, options.steps))}
    )

    def error(network: js.Network, inputs: js.Spikes) -> jax.Array:
        return js.losses.van_rossum(
            respond(network, inputs), respond(witness, inputs), squared=True
        )

    @jax.jit
    def step(network: js.Network, state: optax.OptState) -> tuple:
        gradient = jax.grad(lambda x: jnp.mean(js.sharded_vmap(error, (None, 0))(x, inputs)))(
            network
        )
        updates, state = optimizer.update(gradient, state, network)
        return optax.apply_updates(network, updates), state

    state, before = optimizer.init(network), js.experiments.mape(network, witness)
    for _ in range(options.steps):
        network, state = jax.block_until_ready(step(network, state))
    if jax.process_index() == 0:
        result = {"devices": jax.device_count(), "initial_mape": before}
        result |= {"final_mape": js.experiments.mape(network, witness)}
        print(json.dumps(result | {"weights": np.asarray(network.layers[0].weights)[0].tolist()}))


if __name__ == "__main__":
    main()

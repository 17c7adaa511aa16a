"""Run by test_devices on two CPU devices, with XLA's patience at a collective cut to 2 s."""

import json
import time

import jax
import jax.numpy as jnp
import numpy as np
from helpers import neuron

import jaxspike as js


def dawdle(x):
    time.sleep(4.0 if float(x) > 2 else 0.0)
    return x


def late_forward(x):
    return jax.pure_callback(dawdle, x, x, vmap_method="sequential")


@jax.custom_vjp
def late_backward(scale, x):
    return scale * x


late_backward.defvjp(lambda scale, x: (scale * x, x), lambda x, g: (g * late_forward(x), None))


def first_spike(weight):
    run = js.simulate(neuron(weight), [[0.0, 20.0, 40.0, 60.0]], 100.0, max_spikes=2)
    return run.output.times[0, 0]


def total(scale, batch):
    return js.sharded_vmap(late_backward, (None, 0))(scale, batch).sum()


def three_sums(scale, batch):
    """XLA may take these in any order on each device."""

    def slowly(scale, x):
        return jax.lax.fori_loop(0, 20, lambda _, y: jnp.sin(scale * y), jnp.full(9000, x)).sum()

    return sum(js.sharded_vmap(slowly, (None, 0))(scale, batch + x).sum() for x in range(3))


batch, spikes = jnp.array([1.0, 2.0, 0.0, 3.0, 0.5]), jax.jit(js.sharded_vmap(first_spike))
results = {
    "forward": jax.jit(js.sharded_vmap(late_forward))(batch).tolist(),
    "backward": float(jax.jit(jax.grad(total))(1.0, batch)),
    "eager": js.sharded_vmap(jnp.square)(batch).tolist(),
    "jacobian": np.diag(jax.jit(jax.jacfwd(js.sharded_vmap(jnp.square)))(batch)).tolist(),
    "empty": js.sharded_vmap(jnp.square)(batch[:0]).tolist(),
}
several = jax.jit(jax.value_and_grad(three_sums))
results["several"] = len({float(several(0.9, batch)[1]) for _ in range(100)})
try:
    spikes(jnp.array([1.0, 9.0])).tolist()
except Exception as error:
    results["error"] = str(error)
results["afterwards"] = spikes(jnp.array([1.0, 1.0])).tolist()
print(json.dumps(results))

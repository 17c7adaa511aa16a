"""The classifier's gradient step by eventax."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from eventax.evnn import FFEvNN
from eventax.neuron_models import LIF
from serving import serve


def classifier(load: dict[str, Any]) -> Callable[[], Any]:
    (hidden, inputs), outputs = load["hidden"].shape, len(load["output"])
    weights = np.zeros((hidden + outputs + inputs, hidden + outputs), np.float32)
    weights[-inputs:, :hidden], weights[:hidden, hidden:] = load["hidden"].T, load["output"].T
    network = FFEvNN(
        [hidden, outputs],
        inputs,
        LIF,
        max_solver_time=float(load["duration"]),
        key=jax.random.PRNGKey(0),
        solver=diffrax.Heun(),
        solver_stepsize=0.25,
        root_finder=optimistix.Newton(1e-4, 1e-4, optimistix.rms_norm),
        max_event_steps=2 * (inputs + hidden + outputs),
        thresh=1.0,
        tsyn=float(load["tau_syn"]),
        tmem=float(load["tau_mem"]),
        vreset=-1000.0,  # one spike a neuron
        init_weights=weights,
        init_bias=0.0,
    )

    def loss(network: FFEvNN, times: jax.Array) -> tuple[jax.Array, jax.Array]:
        first = jax.vmap(network.ttfs)(times[:, :, None])
        logits = -jnp.minimum(first, load["duration"]) / load["tau_syn"]
        return -(jax.nn.log_softmax(logits) * load["targets"]).sum(1).mean(), first

    step, times = eqx.filter_jit(eqx.filter_grad(loss, has_aux=True)), jnp.asarray(load["inputs"])
    return lambda: {"spikes": jax.block_until_ready(step(network, times))[1]}


serve(classifier=classifier)

"""The classifier's gradient step by jaxsnn's EventProp."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxsnn.event.loss import first_spike
from jaxsnn.event.modules import LIF, Linear, Source
from jaxsnn.event.modules.lif import LIFParameters
from jaxsnn.event.topology import Topology
from jaxsnn.event.types import Spike
from serving import serve


def classifier(load: dict[str, Any]) -> Callable[[], Any]:
    (hidden, inputs), outputs = load["hidden"].shape, len(load["output"])
    seconds = {name: load[name] / 1000 for name in ("tau_mem", "tau_syn")}
    neuron = LIFParameters(v_reset=-1000.0, v_th=1.0, **seconds)  # one spike a neuron
    topology = Topology(t_max=load["duration"] / 1000, backprop_method="eventprop")
    # The event budgets are the smallest that hold every spike.
    topology.add(
        {
            "inputs": Source(inputs),
            "first": Linear(pre_weights=load["hidden"].T),
            "hidden": LIF(hidden, inputs + hidden, neuron),
            "second": Linear(pre_weights=load["output"].T),
            "output": LIF(outputs, inputs + hidden + outputs, neuron),
        }
    )
    names = ["inputs", "first", "hidden", "second", "output"]
    topology.connect([(names[index], names[index + 1]) for index in range(4)])
    initialise, apply = topology.done()

    def loss(weights: Any, spikes: Spike) -> tuple[jax.Array, jax.Array]:
        events = apply({"inputs": spikes}, weights)["output"]
        first = 1000 * jax.vmap(first_spike, (0, None))(events, outputs)
        logits = -jnp.minimum(first, load["duration"]) / load["tau_syn"]
        return -(jax.nn.log_softmax(logits) * load["targets"]).sum(1).mean(), first

    times, order = np.sort(load["inputs"]) / 1000, np.argsort(load["inputs"])
    spikes = Spike(
        time=times, idx=order, current=0 * times, layer_idx=0 * order, internal=order >= 0
    )
    arguments = jax.device_put((initialise(jax.random.PRNGKey(0)), spikes))
    step = jax.jit(jax.grad(loss, has_aux=True))
    return lambda: {"spikes": jax.block_until_ready(step(*arguments))[1]}


serve(classifier=classifier)

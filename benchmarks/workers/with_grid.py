"""The gradient of a batch of trials by surrogate-gradient BPTT, on a grid of 1 ms."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from serving import serve

from jaxspike._bench.trials import Trials, gradient_on_a_grid, integrate, step_function


def trials(load: dict[str, Any]) -> Callable[[], Any]:
    step = gradient_on_a_grid(Trials(**load))
    return lambda: {"spikes": jax.block_until_ready(step())[1]}


def convolutional(load: dict[str, Any]) -> Callable[[], Any]:
    """Each convolution takes all steps at once, with its channels last, which is fastest."""
    steps, times = int(load["duration"]), load["times"]
    trial, slot = np.nonzero(times < steps)
    counts = np.zeros((steps, len(times), 2 * 34 * 34), np.float32)
    np.add.at(counts, (times[trial, slot].astype(int), trial, load["sources"][trial, slot]), 1)
    frames = np.moveaxis(counts.reshape(steps, -1, 2, 34, 34), 2, -1)

    def fire(trace: Any, drive: jax.Array) -> tuple[Any, jax.Array]:
        (current, voltage), _ = integrate(trace, drive)
        spikes = step_function(voltage - 1)
        return (current, voltage - lax.stop_gradient(spikes)), spikes

    def loss(weights: list[jax.Array], spikes: jax.Array) -> tuple[jax.Array, jax.Array]:
        totals, layout = [], ("NHWC", "OIHW", "NHWC")
        for kernel, stride in zip(weights, (2, 1)):
            images = lax.collapse(spikes, 0, 2)
            drive = lax.conv_general_dilated(
                images, kernel, [stride] * 2, [(1, 1)] * 2, dimension_numbers=layout
            )
            drive = drive.reshape(steps, -1, *drive.shape[1:])
            _, spikes = lax.scan(fire, (0 * drive[0],) * 2, drive)
            totals.append(lax.collapse(spikes.sum(0), 1))
        outward = jnp.moveaxis(weights[2].reshape(10, 16, 16, 16), 1, -1).reshape(10, -1)
        drive = lax.collapse(spikes, 2) @ outward.T
        _, voltages = lax.scan(integrate, (0 * drive[0],) * 2, drive)
        return (voltages.mean(0) ** 2).mean(), jnp.hstack(totals)

    step = jax.jit(jax.grad(loss, has_aux=True))
    arguments = jax.device_put(([load[x] for x in ("first", "second", "outward")], frames))
    return lambda: {"spikes": jax.block_until_ready(step(*arguments))[1]}


serve(trials=trials, convolutional=convolutional)

"""The gradient of a batch of trials by surrogate-gradient BPTT, on a grid of 1 ms."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import reference
from serving import serve


def trials(load: dict[str, Any]) -> Callable[[], Any]:
    grid, (size, channels) = reference.load("reference/dense_lif.py"), load["inward"].shape
    pairs = [(x[x < np.inf], y[x < np.inf]) for x, y in zip(load["times"], load["sources"])]
    feedback = load.get("feedback", np.zeros((size, size), np.float32))
    counts = grid["raster"](pairs, channels, load["duration"])
    arguments = jax.device_put(([load["inward"], feedback, load["outward"]], counts))
    fired = np.asarray(jax.jit(grid["run"])(*arguments)[1])

    def work() -> dict[str, Any]:
        jax.block_until_ready(grid["gradient"](*arguments))
        return {"spikes": fired}

    return work


serve(trials=trials)

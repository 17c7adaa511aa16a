"""The gradient of a batch of trials by surrogate-gradient BPTT, on a grid of 1 ms."""

from collections.abc import Callable
from typing import Any

import jax
from serving import serve

from jaxspike._bench.trials import Trials, gradient_on_a_grid


def trials(load: dict[str, Any]) -> Callable[[], Any]:
    step = gradient_on_a_grid(Trials(**load))
    return lambda: {"spikes": jax.block_until_ready(step())[1]}


serve(trials=trials)

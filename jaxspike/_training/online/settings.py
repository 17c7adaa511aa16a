"""An `OnlineRule`, as it applies to one network."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import optax
from jax import Array

from ..._model.spikes import Spikes
from ...losses import impact_error
from .parameters import Parameters


class Settings(NamedTuple):
    optimizer: optax.GradientTransformation
    loss: Callable[[Spikes, Spikes, Array], Array] | None
    lag: float
    keep_sign: bool
    simplified: bool
    max_updates: int | None
    supervised: tuple[tuple[int, int], ...]  # (layer, neuron) for each desired train
    parameters: Parameters

    @property
    def taught_layers(self) -> list[int]:
        return sorted({layer for layer, _ in self.supervised})

    def loss_for(self, memory: float) -> Callable[[Spikes, Spikes, Array], Array]:
        return self.loss or partial(impact_error, memory=memory)

    def trains_of(self, layer: int, size: int) -> np.ndarray:
        """Each neuron's desired train; one past the last if it has none."""
        places = {
            neuron: train for train, (at, neuron) in enumerate(self.supervised) if at == layer
        }
        return np.array([places.get(x, len(self.supervised)) for x in range(size)], np.int32)
